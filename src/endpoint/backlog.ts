/** Knows whether more rows are coming to an endpoint. While they are, a failed row can wait to see how they fare. */
export class Backlog {
  #loading = 0;
  #blocked = 0;
  /** Calls between their first attempt and their result. */
  openCalls = 0;
  /** The run has rows that other invocations will send. */
  hasRowsElsewhere = false;

  get isLoading(): boolean {
    return this.#loading > 0 && this.#blocked === 0;
  }

  /** Whether there are rows that may not be sent until the open calls have ended. */
  get isHeldUp(): boolean {
    return this.#blocked > 0 || this.hasRowsElsewhere;
  }

  /** Marks the time in which rows are being read and claimed. */
  loading<T>(work: Promise<T>): Promise<T> {
    this.#loading++;
    return work.finally(() => this.#loading--);
  }

  /** Marks a wait for open calls to end and make room. */
  blocked<T>(wait: Promise<T>): Promise<T> {
    this.#blocked++;
    return wait.finally(() => this.#blocked--);
  }
}
