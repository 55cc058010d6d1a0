import { inputTexts } from '../stats/sample.ts';
import type { RowError, RowResult } from '../table/row-result.ts';
import type { Cell, Row } from '../table/value-type.ts';
import { isBlank, labelOf } from './labels.ts';

const Z_95 = 1.959964;
const MAX_CONFUSIONS = 10;

/** A label beside the job's answer. `actual` is null for an error row, which counts as wrong. */
interface Pair {
  expected: string;
  actual: string | null;
}

export interface Accuracy {
  rows: number;
  correct: number;
  accuracy: number;
  /** Wilson's 95% confidence interval. */
  interval: [low: number, high: number];
}

export interface FieldScore extends Accuracy {
  /** One per label, commonest first. `precision` is null for a label that was never the answer. */
  classes: { label: string; rows: number; precision: number | null; recall: number }[];
  /** The commonest wrong answers. */
  confusions: { expected: string; actual: string; rows: number }[];
}

export interface LabelledRow {
  input: Row;
  /** One per field. A row is not scored on a field whose label is blank. */
  labels: Cell[];
  result: RowResult;
}

export interface WrongRow {
  source: string;
  row: number;
  input: Record<string, string>;
  /** `actual` is null for an error row. */
  mistakes: { field: string; expected: string; actual: string | null }[];
  error: RowError | null;
}

/** A row is correct when all its labelled fields are. */
export interface Score extends Accuracy {
  fields: Record<string, FieldScore>;
  wrong: WrongRow[];
}

export function scoreRows(rows: LabelledRow[], fields: { name: string; read(answer: unknown): unknown }[]): Score {
  const columns = fields.map(({ name, read }, at) => {
    const answers = rows.map(({ result }) => read(result.value));
    const example = answers.find((answer) => answer !== null && answer !== undefined);
    const pairs = rows.map(({ labels, result }, row): Pair | undefined => {
      if (isBlank(labels[at])) return undefined;
      const actual = result.error ? null : labelOf(answers[row], example);
      return { expected: labelOf(labels[at], example), actual };
    });
    return { name, pairs };
  });

  const wrong = rows.flatMap(({ input, result: { meta, error } }, row) => {
    const mistakes = columns.flatMap(({ name, pairs }) => {
      const pair = pairs[row];
      return pair && pair.expected !== pair.actual ? [{ field: name, ...pair }] : [];
    });
    return mistakes.length > 0
      ? [{ source: meta.source, row: meta.row, input: inputTexts(input), mistakes, error }]
      : [];
  });
  const scores = columns.map(({ name, pairs }) => [name, scoreField(pairs.filter((pair) => pair !== undefined))]);
  return { ...accuracyOf(rows.length - wrong.length, rows.length), fields: Object.fromEntries(scores), wrong };
}

function accuracyOf(correct: number, rows: number): Accuracy {
  if (rows === 0) return { rows, correct, accuracy: 0, interval: [0, 1] };
  const accuracy = correct / rows;
  const correction = Z_95 ** 2 / rows;
  const centre = (accuracy + correction / 2) / (1 + correction);
  const halfWidth = (Z_95 * Math.sqrt((accuracy * (1 - accuracy) + correction / 4) / rows)) / (1 + correction);
  return {
    rows,
    correct,
    accuracy,
    interval: [correct ? centre - halfWidth : 0, correct < rows ? centre + halfWidth : 1],
  };
}

function scoreField(pairs: Pair[]): FieldScore {
  const right = pairs.filter(({ expected, actual }) => expected === actual);
  const confused = pairs.filter(({ expected, actual }) => actual !== null && expected !== actual);
  const hits = countEach(right.map((pair) => pair.expected));
  const answers = countEach(pairs.map((pair) => pair.actual));
  return {
    ...accuracyOf(right.length, pairs.length),
    classes: [...countEach(pairs.map((pair) => pair.expected))].map(([label, rows]) => {
      const [correct, answered] = [hits.get(label) ?? 0, answers.get(label)];
      return { label, rows, precision: answered ? correct / answered : null, recall: correct / rows };
    }),
    confusions: [...countEach(confused.map(({ expected, actual }) => JSON.stringify({ expected, actual })))]
      .slice(0, MAX_CONFUSIONS)
      .map(([pair, rows]) => ({ ...JSON.parse(pair), rows })),
  };
}

/** Commonest first. */
function countEach<T>(values: T[]): Map<T, number> {
  const counts = new Map<T, number>();
  for (const value of values) counts.set(value, (counts.get(value) ?? 0) + 1);
  return new Map([...counts].sort((a, b) => b[1] - a[1]));
}
