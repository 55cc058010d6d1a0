/**
 * What a 429 says about the quota.
 * - `nothing`: its row was throttled before, and may simply be too large ever to pass.
 * - `little`: it is its row's first, and the calls sent next to it were not throttled.
 * - `exhausted`: a call sent next to it, for another row, was throttled too.
 */
export type ThrottleMeaning = 'nothing' | 'little' | 'exhausted';

/** Remembers which rows were throttled, so that one row's 429s do not slow the others. */
export class ThrottledRows {
  /** By key: how many calls had been answered when the row was first throttled. */
  readonly #answersThen = new Map<string, number>();
  #answers = 0;
  #latest = { key: '', sequence: -Infinity };

  answered(key: string): void {
    this.#answers++;
    if (this.#answersThen.size > 0) this.#answersThen.delete(key);
  }

  /** `sequence` numbers the calls in the order in which they were sent. */
  throttled(key: string, sequence: number): ThrottleMeaning {
    const answersThen = this.#answersThen.get(key);
    if (answersThen === undefined) this.#answersThen.set(key, this.#answers);
    else if (answersThen < this.#answers || this.#latest.key === key) return 'nothing';

    const isNextToAnother = Math.abs(sequence - this.#latest.sequence) <= 2;
    this.#latest = { key, sequence };
    return isNextToAnother ? 'exhausted' : 'little';
  }
}
