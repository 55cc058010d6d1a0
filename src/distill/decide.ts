import { formatCount, formatShare } from '../format.ts';
import { binomialCdf, fewestRows } from './binomial.ts';
import { type Certificate, type CheckedRow, type Checks, certify, disagrees, keptAt } from './certify.ts';
import type { Classifier } from './classifier.ts';
import { type Learned, learn } from './learn.ts';
import type { DistillQuestion } from './question.ts';
import { checkRows, hasEnoughRows, RISK } from './sizes.ts';
import { isAnswer, type Keyed, type Teacher } from './teacher.ts';

/** A classifier that answers fewer of the rows than this is not worth embedding them for. */
const LEAST_COVERAGE = 0.05;
/** An audit fails if the share of rows that the classifier can answer falls below this fraction of its first share. */
const LEAST_KEPT_COVERAGE = 0.75;
/**
 * The smallest sample that can certify a recall allows no miss at all. Sampling aims at this multiple of it, which
 * allows a few.
 */
const AMPLE = 3;

/** Two uniform samples of a run's rows, each in random order, and drawn independently of the other. */
export interface Sample<Row> {
  /** How many rows of the run have a request. */
  rows: number;
  /** The rows from which those to train on are chosen. */
  pool: Row[];
  /** The rows on which a classifier is certified. */
  check: Row[];
}

export interface Certified {
  classifier: Classifier;
  certificate: Certificate;
}

/** A certified classifier, or the reason why the large model answers every row. */
export type DistillDecision = { audit?: 'passed' | 'failed' } & (
  | (Certified & { predictions?: Learned['predictions'] })
  | { reason: string }
);

export function tooFewRows(rows: number): string {
  return `${formatCount(rows)} rows are too few, as the samples would take more than half of them`;
}

/** Audits the `earlier` classifier on these rows if there is one, and trains another if there is none or it fails. */
export async function decide<Row extends Keyed>(
  teacher: Teacher<Row>,
  question: DistillQuestion,
  sample: Sample<Row>,
  earlier?: Certified,
): Promise<DistillDecision> {
  const { rows, pool } = sample;
  if (!hasEnoughRows(rows, question.agreement, earlier !== undefined)) return { reason: tooFewRows(rows) };
  // After an audit, two classifiers may be tried on the one sample. Each gets half of the risk.
  const risk = earlier ? RISK / 2 : RISK;
  const check = await buyChecks(teacher, question, sample, risk);
  const judge = (classifier: Classifier, checks: Checks): DistillDecision => {
    const certificate = certify(checks, question, risk);
    if (certificate && certificate.coverage >= LEAST_COVERAGE) return { classifier, certificate };
    return { reason: whyNot(question, checks, risk) };
  };

  if (earlier) {
    const checks = check(earlier.classifier);
    const reused = judge(earlier.classifier, checks);
    if ('classifier' in reused && passesAudit(checks, question, earlier.certificate, reused.certificate))
      return { ...reused, audit: 'passed' };
    if (!hasEnoughRows(rows, question.agreement, false)) return { ...reused, audit: 'failed' };
  }
  const audit = earlier && 'failed';
  const learned = await learn(teacher, question.choices, pool, rows);
  if (!learned) return { audit, reason: 'no row of the training sample was both embedded and answered' };
  const { classifier, taught, predictions } = learned;
  return { audit, predictions, ...judge(classifier, check(classifier, taught)) };
}

/** Buys the large model's answers for the check sample. Returns a function that compares a classifier's with them. */
export async function buyChecks<Row extends Keyed>(
  teacher: Teacher<Row>,
  { agreement, recall }: DistillQuestion,
  { rows, check }: Pick<Sample<Row>, 'rows' | 'check'>,
  risk: number,
): Promise<(classifier: Classifier, taught?: Set<string>) => Checks> {
  const size = checkRows(rows, agreement);
  // Embedding comes first, so that a wrong embedder is found before any answer is paid for.
  const vectors = await teacher.embed(check.slice(0, size));
  const answers = await teacher.ask(check.slice(0, size));

  // When to stop depends only on the large model's answers, never on the classifier's, so the bound stays valid.
  while (recall && answers.length < check.length) {
    const found = answers.filter((answer) => isAnswer(answer) && recall.holds(answer)).length;
    if (found >= fewestRows(recall.atLeast, risk) * (answers.length < rows / 4 ? AMPLE : 1)) break;
    const more = check.slice(answers.length, answers.length + size);
    vectors.push(...(await teacher.embed(more)));
    answers.push(...(await teacher.ask(more)));
  }

  return (classifier, taught) => {
    const checked = answers.map((answer, index): CheckedRow | undefined => {
      if (answer === undefined) return undefined;
      const { answer: predicted, confidence } = classifier.predict(vectors[index]);
      // The output has the large model's own result for a row that was trained on.
      const isTaught = taught?.has((check[index] as Row).key);
      return { answer, predicted: classifier.answers[predicted], confidence: isTaught ? 0 : confidence };
    });
    return {
      ofAgreement: checked.slice(0, size).filter((row) => row !== undefined),
      all: checked.filter((row): row is CheckedRow => isAnswer(row?.answer)),
    };
  };
}

/**
 * Whether the classifier still answers about as many rows as under its first certificate, `before`. A small audit
 * cannot certify as loose a threshold as a large sample did. So it also passes if the old threshold keeps enough rows,
 * with no more errors than chance explains.
 */
function passesAudit(
  { ofAgreement: rows }: Checks,
  { agreement }: DistillQuestion,
  before: Certificate,
  now: Certificate,
): boolean {
  const least = LEAST_KEPT_COVERAGE * before.coverage;
  const kept = keptAt(before.threshold, rows);
  const chanceOfSoManyWrong = 1 - binomialCdf(kept.filter(disagrees).length - 1, rows.length, 1 - agreement);
  return now.coverage >= least || (chanceOfSoManyWrong > RISK && kept.length / rows.length >= least);
}

function whyNot({ agreement, recall }: DistillQuestion, { all }: Checks, risk: number): string {
  const found = all.filter(({ answer }) => recall?.holds(answer)).length;
  const needed = recall ? fewestRows(recall.atLeast, risk) : 0;
  if (recall && found < needed) {
    return `${formatCount(found)} of ${formatCount(all.length)} sampled rows have "${recall.of}", and it takes ${formatCount(needed)} to certify a recall of ${formatShare(recall.atLeast)}`;
  }
  const targets = `an agreement of ${formatShare(agreement)}${recall ? ` and a recall of ${formatShare(recall.atLeast)}` : ''}`;
  return `the classifier could answer almost no row at ${targets}`;
}
