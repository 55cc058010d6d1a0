/** Rows that make the same request have the same key. */
export interface Keyed {
  key: string;
}

/** In place of an answer: the large model refused the row, or failed on it. No answer of a classifier agrees with that. */
export const FAILED = Symbol('failed');

export function isAnswer(answer: unknown): boolean {
  return answer !== undefined && answer !== FAILED;
}

/** The large model and the embedder, as training and certifying see them. */
export interface Teacher<Row extends Keyed> {
  /** The large model's answers, or `FAILED`. Undefined for a row that it will answer later, in a batch. */
  ask(rows: Row[]): Promise<unknown[]>;
  /** Undefined for a row that failed. */
  embed(rows: Row[]): Promise<(Float32Array | undefined)[]>;
  /** The keys chosen for each round of training so far. They outlast a stop, so that no round is trained twice. */
  readonly rounds: string[][];
  /** Lets timers run during long arithmetic. */
  breathe(): Promise<void>;
}
