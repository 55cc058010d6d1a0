import { canonicalJson } from '../hash.ts';
import { Classifier, type Example, type Prediction } from './classifier.ts';
import type { Choice } from './question.ts';
import { trainingRows } from './sizes.ts';
import type { Keyed, Teacher } from './teacher.ts';

/** After the uniform round. Each one trains anew, and asks about the rows that the result is least sure of. */
const ROUNDS = 5;
const ROWS_BETWEEN_BREATHS = 2000;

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
  choices: Choice[],
  pool: Row[],
  rows: number,
): Promise<Learned | undefined> {
  const distinct = [...new Map(pool.map((row) => [row.key, row])).values()];
  const vectors = await teacher.embed(distinct);
  let open = distinct.flatMap((row, index) => (vectors[index] ? { row, vector: vectors[index] } : []));
  const examples: Example[] = [];
  const taught = new Set<string>();
  const predictions = new Map<string, Prediction>();
  const confidenceOf = ({ key }: Row): number => (predictions.get(key) as Prediction).confidence;

  let count = Math.ceil(trainingRows(rows, 2) / 2);
  for (let round = 0; ; round++) {
    const chosen = open.slice(0, count);
    open = open.slice(count);
    const answers = await teacher.ask(chosen.map(({ row }) => row));
    for (const [index, { row, vector }] of chosen.entries()) {
      taught.add(row.key);
      predictions.delete(row.key);
      if (answers[index] !== undefined) examples.push({ vector, answer: answers[index] });
    }
    if (examples.length === 0) return undefined;

    const classifier = await Classifier.train(examples, choices, teacher.breathe);
    for (const [index, { row, vector }] of open.entries()) {
      predictions.set(row.key, classifier.predict(vector));
      if (index % ROWS_BETWEEN_BREATHS === 0) await teacher.breathe();
    }
    if (round === ROUNDS || open.length === 0) return { classifier, taught, predictions };

    const classes = new Set(examples.map(({ answer }) => canonicalJson(answer))).size;
    count = Math.ceil((trainingRows(rows, classes) - taught.size) / (ROUNDS - round));
    open.sort((a, b) => confidenceOf(a.row) - confidenceOf(b.row));
  }
}
