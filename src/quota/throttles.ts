/** How many more 429s than chance allows mean that the quota is overrun. */
const TRIGGER = 4;
/** The share of calls that may be throttled by chance, as on a busy shared model. */
const TOLERATED_SHARE = 0.08;
const MIN_RPM = 30;

/** What to do about too many 429s: lower the request rate, or send nothing for a while. */
export type Slowdown =
  | { rpm: number }
  /** Every call was throttled, so there is no rate to learn from. All workers wait instead. */
  | { holdMs: number };

/** Watches one worker's 429s, tells an overrun quota from chance, and says how far to slow down. */
export class ThrottleWatch {
  /** Each 429 adds 1 and each call takes off TOLERATED_SHARE, so it grows only when 429s exceed that share. */
  #score = 0;
  /** How many periods in a row had every call throttled. */
  #blockedPeriods = 0;
  /** The calls since the pace last changed. */
  #period = { startedAt: -Infinity, sent: 0, throttled: 0 };
  /** Calls accepted in this second and the one before. A 429 comes at once, so a call in flight counts as accepted. */
  #recent = { since: 0, accepted: 0, previousRate: 0 };

  sent(now: number): void {
    this.#score = Math.max(0, this.#score - TOLERATED_SHARE);
    this.#period.sent++;
    const { since, accepted } = this.#recent;
    if (now - since >= 1000)
      this.#recent = { since: now, accepted: 0, previousRate: (accepted * 1000) / (now - since) };
    this.#recent.accepted++;
  }

  /**
   * Counts a 429. `allowedRpm` is the rate that the limiter was keeping to, if the call had to wait for it. Without
   * one, the new rate is taken from the calls that were accepted.
   */
  throttled(now: number, allowedRpm: number | undefined, workers: number): Slowdown | undefined {
    this.#recent.accepted--;
    this.#period.throttled++;
    if (++this.#score < TRIGGER) return undefined;

    const { startedAt, sent, throttled } = this.#period;
    this.startPeriod(now);
    if (throttled >= sent) return { holdMs: Math.min(10_000, 100 * 2 ** this.#blockedPeriods++) };
    this.#blockedPeriods = 0;

    // A second cut soon after the first shows that the quota has really shrunk.
    const gentlest = now - startedAt < 2000 ? 0.7 : 0.8;
    const rpm =
      allowedRpm === undefined
        ? 0.8 * this.#acceptedPerSecond(now) * 60 * workers
        : allowedRpm * Math.max(0.5, Math.min(gentlest, 0.9 * (1 - throttled / sent)));
    return { rpm: Math.max(MIN_RPM, rpm) };
  }

  /** The pace has changed, so earlier 429s no longer count. */
  startPeriod(now: number): void {
    this.#score = 0;
    this.#period = { startedAt: now, sent: 0, throttled: 0 };
  }

  #acceptedPerSecond(now: number): number {
    const { since, accepted, previousRate } = this.#recent;
    return accepted + previousRate * Math.max(0, 1 - (now - since) / 1000);
  }
}
