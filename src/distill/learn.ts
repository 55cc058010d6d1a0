import { canonicalJson } from '../hash.ts';
import { Classifier, type Example, type Prediction, ROWS_BETWEEN_BREATHS } from './classifier.ts';
import type { ClassifiedField } from './question.ts';
import { trainingRows } from './sizes.ts';
import { isAnswer, type Keyed, type Teacher } from './teacher.ts';

/**
 * Rounds of training after the first, random one. Each trains anew, and asks the large model about the rows that the
 * classifier is least sure of.
 */
const ROUNDS = 5;
/**
 * The size of the first round, as a share of the training rows for two classes: the real number of classes is not known
 * yet.
 */
const UNIFORM_SHARE = 0.3;

export interface Learned {
  classifier: Classifier;
  /** The keys that the large model was asked about. */
  taught: Set<string>;
  /** By key, for the rest of the pool, which therefore need not be embedded again. */
  predictions: Map<string, Prediction>;
}

/** Trains a classifier for an input of `rows` rows. `pool` is in random order. Undefined if no row was answered. */
export async function learn<Row extends Keyed>(
  teacher: Teacher<Row>,
  choices: ClassifiedField[],
  pool: Row[],
  rows: number,
): Promise<Learned | undefined> {
  const distinct = [...new Map(pool.map((row) => [row.key, row])).values()];
  const vectors = await teacher.embed(distinct);
  const open = new Map(distinct.flatMap((row, at) => (vectors[at] ? [[row.key, { row, vector: vectors[at] }]] : [])));
  const examples: Example[] = [];
  const taught = new Set<string>();
  const { rounds } = teacher;
  rounds[0] ??= [...open.keys()].slice(0, Math.ceil(trainingRows(rows, 2) * UNIFORM_SHARE));

  for (let round = 0; ; round++) {
    const chosen = (rounds[round] as string[]).flatMap((key) => open.get(key) ?? []);
    const answers = await teacher.ask(chosen.map(({ row }) => row));
    for (const [index, { row, vector }] of chosen.entries()) {
      taught.add(row.key);
      open.delete(row.key);
      if (isAnswer(answers[index])) examples.push({ vector, answer: answers[index] });
    }
    if (examples.length === 0) return undefined;
    // The next round's rows were chosen before a stop, so there is no need to train for them again.
    if (rounds[round + 1]) continue;

    const classifier = await Classifier.train(examples, choices, teacher.breathe);
    const predictions = new Map<string, Prediction>();
    for (const [key, { vector }] of open) {
      predictions.set(key, classifier.predict(vector));
      if (predictions.size % ROWS_BETWEEN_BREATHS === 0) await teacher.breathe();
    }
    if (round === ROUNDS || open.size === 0) return { classifier, taught, predictions };

    const classes = new Set(examples.map(({ answer }) => canonicalJson(answer))).size;
    const count = Math.ceil((trainingRows(rows, classes) - taught.size) / (ROUNDS - round));
    const byDoubt = [...predictions].sort(([, a], [, b]) => a.confidence - b.confidence);
    rounds.push(byDoubt.slice(0, count).map(([key]) => key));
  }
}
