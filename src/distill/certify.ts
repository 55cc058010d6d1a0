import { canonicalJson } from '../hash.ts';
import type { ClassRecall } from '../output/summary.ts';
import { allowedErrors, lowerBound } from './binomial.ts';
import { type DistillQuestion, valueAt } from './question.ts';
import { FAILED } from './teacher.ts';

/** A row of the uniform sample: what the large model answered, and what the classifier would. */
export interface CheckedRow {
  answer: unknown;
  predicted: unknown;
  /** 0 for a row that the classifier will never answer, such as one that it was trained on. */
  confidence: number;
}

export interface Checks {
  /**
   * The rows that test `agreement`. Their number was fixed before any was seen, as the binomial test requires. An
   * answer may be `FAILED`.
   */
  ofAgreement: CheckedRow[];
  /**
   * The rows that test `recall`: those of `ofAgreement` that were answered, and as many more as it took to find enough
   * of the class.
   */
  all: CheckedRow[];
}

export interface Certificate {
  /** The classifier answers the rows whose confidence is above this. */
  threshold: number;
  /** The share of the sample that it would answer. */
  coverage: number;
  /** Lower bounds, for the whole output. */
  agreement: number;
  recall?: number;
  sampled: number;
  classes: ClassRecall[];
}

/**
 * Finds the loosest threshold that the sample shows to meet the targets. Errors only grow as a threshold loosens, so
 * trying them all, and for both targets, adds nothing to `risk`. Undefined if the sample is too small to show any.
 */
export function certify(
  { ofAgreement, all }: Checks,
  question: DistillQuestion,
  risk: number,
): Certificate | undefined {
  const { agreement, recall } = question;
  const tests = [{ rows: ofAgreement, target: agreement, isWrong: disagrees }];
  if (recall) {
    const rows = all.filter(({ answer }) => recall.holds(answer));
    tests.push({ rows, target: recall.atLeast, isWrong: ({ predicted }) => !recall.holds(predicted) });
  }

  let threshold = 0;
  for (const { rows, target, isWrong } of tests) {
    const allowed = allowedErrors(rows.length, target, risk);
    if (allowed < 0) return undefined;
    const wrong = rows.filter(isWrong).sort((a, b) => b.confidence - a.confidence);
    threshold = Math.max(threshold, wrong[allowed]?.confidence ?? 0);
  }
  const [agreed = 0, recalled] = tests.map(({ rows, isWrong }) =>
    lowerBound(keptAt(threshold, rows).filter(isWrong).length, rows.length, risk),
  );
  return {
    threshold,
    coverage: keptAt(threshold, all).length / all.length,
    agreement: agreed,
    recall: recalled,
    sampled: all.length,
    classes: recallByClass(all, question, threshold),
  };
}

/** The rows that the classifier would answer at this threshold. */
export function keptAt(threshold: number, rows: CheckedRow[]): CheckedRow[] {
  return rows.filter(({ confidence }) => confidence > threshold);
}

export function disagrees({ answer, predicted }: CheckedRow): boolean {
  return answer === FAILED || canonicalJson(answer) !== canonicalJson(predicted);
}

function recallByClass(rows: CheckedRow[], { choices }: DistillQuestion, threshold: number): ClassRecall[] {
  return choices.flatMap(({ name, path, values }) => {
    const counts = new Map(values.map((value) => [canonicalJson(value), { value, rows: 0, found: 0 }]));
    for (const { answer, predicted, confidence } of rows) {
      const value = valueAt(answer, path);
      const text = canonicalJson(value);
      const count = counts.get(text) ?? { value, rows: 0, found: 0 };
      count.rows++;
      if (confidence <= threshold || canonicalJson(valueAt(predicted, path)) === text) count.found++;
      counts.set(text, count);
    }
    return [...counts.values()].map(({ value, rows, found }) => ({
      field: name,
      value,
      rows,
      recall: rows > 0 ? found / rows : null,
    }));
  });
}
