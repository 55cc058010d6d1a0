/** Rows that make the same request have the same key. */
export interface Keyed {
  key: string;
}

/** The two endpoints, as training and certifying see them. A result is undefined for a row that failed. */
export interface Teacher<Row extends Keyed> {
  /** The large model's answers. */
  ask(rows: Row[]): Promise<unknown[]>;
  embed(rows: Row[]): Promise<(Float32Array | undefined)[]>;
  /** The keys chosen for each round of training so far. They outlast a stop, so that no round is trained twice. */
  readonly rounds: string[][];
  /** Lets timers run during long arithmetic. */
  breathe(): Promise<void>;
}
