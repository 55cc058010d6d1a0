import { socketAllowance } from '../net/sockets.ts';

const DEFAULT_INITIAL = 256;
const DEFAULT_MAX = 4096;
/** A latency below this shows no harmful queue at the server. It is more likely spent in our own event loop. */
const HARMLESS_LATENCY_MS = 250;
/** Unless calls are slow, the limit is not halved to fewer than this. */
const FEW_CALLS = 64;
const MIN_TRIAL_CALLS = 24;
const MIN_TRIAL_MS = 200;
/** How long the limit is left alone once the search has settled, or the server was overloaded. */
const STEADY_MS = 30_000;

/** The calls that are measured to judge one value of the limit. */
export interface Trial {
  /** Calls to leave unmeasured first. Those that fill a newly raised limit do not yet meet the queue that it causes. */
  skip: number;
  startedAt: number | undefined;
  sent: number;
  /** How many were sent while the limit held others back. */
  saturated: number;
  latencies: number[];
}

interface Measurement {
  limit: number;
  latency: number;
  looksQueued: boolean;
}

/**
 * Limits the calls in flight. Unless the job fixes the limit, it doubles while that adds throughput, and halves while
 * the server only queues. Throughput is calls in flight divided by latency, so only latency is watched.
 */
export class Concurrency {
  readonly #max: number;
  readonly #fixed: boolean;
  readonly #waiting: (() => void)[] = [];
  #limit: number;
  /** Places taken, by calls in flight and by those that wait for the quota or for their answer to be recorded. */
  #taken = 0;
  #inFlight = 0;
  #trial = newTrial(0);
  #previous: Measurement | undefined;
  #fastest = Infinity;
  /** A latency that did not fall when the limit was halved, and so is the server's working time and not a queue. */
  #serverLatency = 0;
  #steadyUntil = 0;
  #loweredAt = -Infinity;

  constructor({
    fixed,
    initial = DEFAULT_INITIAL,
    max = DEFAULT_MAX,
  }: { fixed?: number; initial?: number; max?: number }) {
    this.#fixed = fixed !== undefined;
    this.#max = Math.min(fixed ?? max, socketAllowance());
    this.#limit = Math.min(fixed ?? initial, this.#max);
  }

  get limit(): number {
    return this.#limit;
  }

  /** A place is held from before the quota slot until the answer is recorded. An urgent call gets the next one. */
  acquire(isUrgent = false): Promise<void> | undefined {
    if (this.#taken >= this.#limit)
      return new Promise((resolve) => this.#waiting[isUrgent ? 'unshift' : 'push'](resolve));
    this.#taken++;
    return undefined;
  }

  release(): void {
    this.#taken--;
    this.#admit();
  }

  /** Returns the trial that this call is measurement in, if any. `paced` calls also wait for a quota. */
  sending(now: number, paced: boolean): Trial | undefined {
    const trial = this.#trial;
    this.#inFlight++;
    if (this.#fixed || trial.skip-- > 0 || this.#isFull(trial, now)) return undefined;
    trial.startedAt ??= now;
    trial.sent++;
    if (paced ? this.#inFlight >= 0.7 * this.#limit : this.#waiting.length > 0) trial.saturated++;
    return trial;
  }

  /** `latency` is undefined for a call that the server did not work on. */
  observe(trial: Trial | undefined, latency: number | undefined, now: number): void {
    this.#inFlight--;
    if (latency !== undefined) this.#fastest = Math.min(this.#fastest, latency);
    if (latency !== undefined) trial?.latencies.push(latency);
    else if (trial) trial.sent--;
    const { sent, latencies } = this.#trial;
    // Three quarters of the replies give the median, so a few slow calls do not delay the decision.
    if (this.#isFull(this.#trial, now) && latencies.length > 0.75 * sent) this.#endTrial(now);
  }

  /**
   * Halves the limit because a call sent at `sentAt` overloaded the server, unless it was lowered since then. Returns
   * false if the limit is 1 already, so that other calls cannot be the cause.
   */
  lower(sentAt: number, now: number): boolean {
    if (sentAt <= this.#loweredAt) return true;
    if (this.#limit === 1) return false;
    this.#loweredAt = now;
    this.#steadyUntil = now + STEADY_MS;
    this.#previous = undefined;
    this.#setLimit(Math.min(this.#limit, this.#inFlight + 1) / 2);
    return true;
  }

  #isFull({ sent, startedAt }: Trial, now: number): boolean {
    return sent >= Math.max(MIN_TRIAL_CALLS, this.#limit / 2) && now - (startedAt ?? now) >= MIN_TRIAL_MS;
  }

  #endTrial(now: number): void {
    const limit = this.#limit;
    const { sent, saturated, latencies } = this.#trial;
    const latency = Math.max(1, latencies.sort((a, b) => a - b)[Math.floor(sent / 2)] ?? 0);
    const previous = this.#previous;
    // A queue slows even the quickest call of a trial, while a long tail of latencies does not.
    const looksQueued = (latencies[0] ?? 0) > 4 * this.#fastest && latency > 3 * this.#serverLatency;
    const measurement = { limit, latency, looksQueued };
    this.#previous = measurement;

    if (saturated < sent / 2 || now < this.#steadyUntil) {
      this.#previous = undefined;
      this.#setLimit(limit);
    } else if (!previous || previous.limit === limit) this.#setLimit(this.#firstStep(measurement));
    else {
      const next = this.#nextStep(measurement, previous);
      if (next === limit || next === previous.limit) this.#steadyUntil = now + STEADY_MS;
      this.#setLimit(next);
    }
  }

  /** With nothing to compare with, tries half the limit if the server seems to queue, and otherwise double. */
  #firstStep(measurement: Measurement): number {
    const halved = measurement.looksQueued ? halve(measurement) : measurement.limit;
    return halved < measurement.limit ? halved : measurement.limit * 2;
  }

  /** Compares two limits, and goes on in the same direction or returns to the better one. */
  #nextStep(measurement: Measurement, previous: Measurement): number {
    const { limit, latency } = measurement;
    // The ratio is 1 when latency follows the limit, as in a queue, and 0 when the server takes what it is given.
    const queues = Math.log(latency / previous.latency) / Math.log(limit / previous.limit) > 0.7;
    if (limit < previous.limit) {
      if (!queues) this.#serverLatency = latency;
      return queues ? halve(measurement) : previous.limit;
    }
    if (!queues) return limit * 2;
    this.#previous = previous;
    return measurement.looksQueued ? halve(previous) : previous.limit;
  }

  #setLimit(limit: number): void {
    const before = this.#limit;
    this.#limit = Math.max(1, Math.min(this.#max, Math.floor(limit)));
    this.#trial = newTrial(Math.max(0, this.#limit - before));
    this.#admit();
  }

  #admit(): void {
    while (this.#taken < this.#limit && this.#waiting.length > 0) {
      this.#taken++;
      this.#waiting.shift()?.();
    }
  }
}

function newTrial(skip: number): Trial {
  return { skip, startedAt: undefined, sent: 0, saturated: 0, latencies: [] };
}

function halve({ limit, latency }: Measurement): number {
  return latency > HARMLESS_LATENCY_MS || limit >= 2 * FEW_CALLS ? limit / 2 : limit;
}
