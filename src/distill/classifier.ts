import { canonicalJson } from '../hash.ts';
import { shuffled } from '../shuffle.ts';
import { type ClassifiedField, valueAt } from './question.ts';
import { randomFrom } from './random.ts';

const EPOCHS = 12;
export const ROWS_BETWEEN_BREATHS = 500;
/** A class whose probability is this close to right is not worth an update, which saves most of them. */
const NEGLIGIBLE = 0.002;

export interface Example {
  vector: Float32Array;
  answer: unknown;
}

export interface Prediction {
  /** An index into the classifier's `answers`. */
  answer: number;
  /**
   * The gap between the probabilities of the two likeliest values, in the field where that gap is smallest. 0 if there
   * is no answer to give.
   */
  confidence: number;
}

/** The logistic regression of one field. `weights` has a row for each value that training met. */
interface Head<Floats> {
  path: string[];
  values: string[];
  weights: Floats;
}

interface Parameters<Floats> {
  /** The distinct answers of the large model. The classifier gives no others, so all of its own fit the schema. */
  answers: unknown[];
  /**
   * Embeddings crowd around their mean, more so for some models. They are centred and scaled, so that one learning rate
   * suits every embedder.
   */
  mean: Floats;
  scale: number;
  heads: Head<Floats>[];
}

/** With its numbers as base64 of float32. */
export type StoredClassifier = Parameters<string>;

const NO_PREDICTION: Prediction = { answer: -1, confidence: 0 };

/** Predicts a job's answer from an embedding. */
export class Classifier {
  readonly #parameters: Parameters<Float32Array>;
  readonly #answerByValues: Map<string, number>;

  private constructor(parameters: Parameters<Float32Array>) {
    const { answers, heads } = parameters;
    this.#parameters = parameters;
    this.#answerByValues = new Map(
      answers.map((answer, index) => [heads.map((head) => labelOf(head, answer)).join(), index]),
    );
  }

  /** The same examples give the same classifier. It awaits `breathe` often, so that leases can be renewed meanwhile. */
  static async train(
    examples: Example[],
    choices: ClassifiedField[],
    breathe: () => Promise<void>,
  ): Promise<Classifier> {
    const { mean, scale } = spreadOf(examples.map(({ vector }) => vector));
    const answers = [...new Map(examples.map(({ answer }) => [canonicalJson(answer), answer])).values()];
    const features = examples.map(({ vector }) => featuresOf(vector, mean, scale));
    const heads: Head<Float32Array>[] = [];
    for (const { path } of choices) {
      const values = [...new Set(answers.map((answer) => canonicalJson(valueAt(answer, path))))];
      const head = { path, values, weights: new Float32Array(values.length * (mean.length + 1)) };
      const labels = examples.map(({ answer }) => labelOf(head, answer));
      await fit(head.weights, features, labels, breathe);
      heads.push(head);
    }
    return new Classifier({ answers, mean, scale, heads });
  }

  static from(stored: StoredClassifier): Classifier {
    return new Classifier(
      convert(stored, (text) => new Float32Array(new Uint8Array(Buffer.from(text, 'base64')).buffer)),
    );
  }

  get answers(): unknown[] {
    return this.#parameters.answers;
  }

  store(): StoredClassifier {
    return convert(this.#parameters, ({ buffer }) => Buffer.from(buffer).toString('base64'));
  }

  predict(vector: Float32Array | undefined): Prediction {
    const { mean, scale, heads } = this.#parameters;
    if (vector?.length !== mean.length) return NO_PREDICTION;
    const features = featuresOf(vector, mean, scale);
    let confidence = 1;
    const labels = heads.map(({ weights }) => {
      const chances = chancesOf(weights, features);
      const best = Math.max(...chances);
      const label = chances.indexOf(best);
      chances[label] = 0;
      confidence = Math.min(confidence, best - Math.max(...chances));
      return label;
    });
    const answer = this.#answerByValues.get(labels.join());
    return answer === undefined ? NO_PREDICTION : { answer, confidence };
  }
}

function convert<From, To>(parameters: Parameters<From>, floats: (from: From) => To): Parameters<To> {
  const heads = parameters.heads.map((head) => ({ ...head, weights: floats(head.weights) }));
  return { ...parameters, mean: floats(parameters.mean), heads };
}

function labelOf({ path, values }: Head<unknown>, answer: unknown): number {
  return values.indexOf(canonicalJson(valueAt(answer, path)));
}

function spreadOf(vectors: Float32Array[]): { mean: Float32Array; scale: number } {
  const mean = new Float32Array(vectors[0]?.length ?? 0).map(
    (_, at) => vectors.reduce((sum, vector) => sum + (vector[at] as number), 0) / vectors.length,
  );
  let squares = 0;
  for (const vector of vectors)
    for (let at = 0; at < mean.length; at++) squares += ((vector[at] as number) - (mean[at] as number)) ** 2;
  return { mean, scale: squares > 0 ? Math.sqrt(vectors.length / squares) : 1 };
}

/** The last feature is a constant, whose weight is the intercept. */
function featuresOf(vector: Float32Array, mean: Float32Array, scale: number): Float32Array {
  const features = new Float32Array(mean.length + 1).fill(0.25);
  for (let at = 0; at < mean.length; at++) features[at] = ((vector[at] as number) - (mean[at] as number)) * scale;
  return features;
}

/** Stochastic gradient descent, with a step that shrinks to nothing. Stopping early keeps the weights small. */
async function fit(
  weights: Float32Array,
  features: Float32Array[],
  labels: number[],
  breathe: () => Promise<void>,
): Promise<void> {
  const random = randomFrom('fit');
  // The more values there are, the further the right one's score has to rise above the others.
  const firstStep = 1 + Math.log2(new Set(labels).size);
  for (let epoch = 0; epoch < EPOCHS; epoch++) {
    for (const [done, example] of shuffled([...labels.keys()], random).entries()) {
      const step = firstStep * (1 - (epoch + done / labels.length) / EPOCHS);
      descend(weights, features[example] as Float32Array, labels[example] as number, step);
      if (done % ROWS_BETWEEN_BREATHS === 0) await breathe();
    }
  }
}

function descend(weights: Float32Array, features: Float32Array, label: number, step: number): void {
  const width = features.length;
  for (const [value, chance] of chancesOf(weights, features).entries()) {
    const error = (value === label ? 1 : 0) - chance;
    if (Math.abs(error) < NEGLIGIBLE) continue;
    for (let at = 0, cell = value * width; at < width; at++, cell++)
      weights[cell] = (weights[cell] as number) + step * error * (features[at] as number);
  }
}

/** The softmax of each value's score. */
function chancesOf(weights: Float32Array, features: Float32Array): number[] {
  const width = features.length;
  const scores: number[] = [];
  for (let start = 0; start < weights.length; start += width) {
    let score = 0;
    for (let at = 0; at < width; at++) score += (weights[start + at] as number) * (features[at] as number);
    scores.push(score);
  }
  const highest = Math.max(...scores);
  const odds = scores.map((score) => Math.exp(score - highest));
  const total = odds.reduce((sum, each) => sum + each, 0);
  return odds.map((each) => each / total);
}
