const SLOW_START_MS = 750;

/** While no limit is known: 32 calls at once, then 400 a second, doubling four times a second. */
export class SlowStart {
  #at: number | undefined;
  #age = 0;
  #sent = 0;

  /** How many of the `waiting` calls may go now, or Infinity once the slow start is over. */
  allow(waiting: number, now: number): number {
    // A gap in sending counts as 10 ms at most. It has not tested the provider, and making up for it would be a burst.
    this.#age += Math.min(10, now - (this.#at ?? now));
    this.#at = now;
    if (this.#age > SLOW_START_MS) return Infinity;
    const allowed = Math.min(waiting, Math.floor(32 + 144 * (2 ** (this.#age / 250) - 1)) - this.#sent);
    this.#sent += allowed;
    return allowed;
  }
}
