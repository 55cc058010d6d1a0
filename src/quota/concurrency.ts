import type { Clock } from '../clock.ts';
import { socketAllowance } from '../net/sockets.ts';
import { type Place, QueueWatch } from './queue-watch.ts';

const DEFAULT_INITIAL = 256;
/** With a known quota the limit may go higher, since the quota then bounds the load. Ports run out at about 16,000. */
const DEFAULT_MAX = { searching: 4096, withQuota: 10_000 };
/**
 * A call that takes this long is slow. A wrong key is refused sooner, so no more than the initial limit is sent with
 * it.
 */
const SLOW_MS = 1000;
/** The limit follows a quota by at most 1,000 calls a second, since each of them opens a connection. */
const FOLLOW = { everyMs: 100, calls: 100 };
/**
 * Replies that arrive together are in memory together, several times over. The calls in flight may add up to this many
 * bytes of results, and more where calls are slow, since their replies are then spread over time.
 */
const RESULT_BYTES = { least: 4 * 1024 ** 2, perSecond: 32 * 1024 ** 2 };
/** A latency below this shows no harmful queue at the server. It is more likely spent in our own event loop. */
const HARMLESS_LATENCY_MS = 250;
/** Unless calls are slow, the limit is not halved to fewer than this. */
const FEW_CALLS = 64;
const MIN_TRIAL_CALLS = 24;
const MIN_TRIAL_MS = 200;
/** How long the limit is left alone once the search has settled, or the server was overloaded. */
const STEADY_MS = 30_000;

/** The calls that are measured to judge one value of the limit. */
interface Trial {
  /** How many calls it takes. */
  size: number;
  /** Calls to leave unmeasured first. Those that fill a newly raised limit do not yet meet the queue that it causes. */
  skip: number;
  startedAt: number | undefined;
  sent: number;
  /** How many were sent while the limit held others back. */
  saturated: number;
  latencies: number[];
}

/** A call in flight. */
export interface Flight {
  place: Place;
  /** The trial in which it is measured, if any. */
  trial: Trial | undefined;
}

interface ConcurrencyOptions {
  clock: Clock;
  fixed?: number;
  initial?: number;
  max?: number;
  /** Whether a known quota paces the calls. */
  hasQuota(): boolean;
}

interface Measurement {
  limit: number;
  latency: number;
  looksQueued: boolean;
}

/**
 * Limits the calls in flight. Unless the job fixes the limit, it searches: it doubles while that adds throughput, and
 * halves while the server only queues. Throughput is calls in flight divided by latency, so only latency is watched.
 *
 * Each step of the search takes a call's time, which adds up to minutes when calls are slow. So where a quota is known,
 * the limit simply follows the calls that the quota lets through, until the server shows signs of queueing.
 */
export class Concurrency {
  readonly #options: ConcurrencyOptions;
  readonly #sockets = socketAllowance();
  readonly #queue = new QueueWatch();
  readonly #fixed: boolean;
  readonly #waiting: (() => void)[] = [];
  #limit: number;
  /** Places taken, by calls in flight and by those that wait for the quota or for their answer to be recorded. */
  #taken = 0;
  #inFlight = 0;
  #trial: Trial;
  #previous: Measurement | undefined;
  #fastest = Infinity;
  /** A latency that did not fall when the limit was halved, and so is the server's working time and not a queue. */
  #serverLatency = 0;
  #steadyUntil = 0;
  #loweredAt = -Infinity;
  /** The median latency of the latest trial, and the lowest of any. */
  #median = { latest: 0, lowest: Infinity };
  #wasLowered = false;
  /** The moving mean of a result's size. */
  #resultBytes = 0;
  #isFollowing = false;
  #isTimerSet = false;

  constructor(options: ConcurrencyOptions) {
    const { fixed, initial = DEFAULT_INITIAL } = options;
    this.#options = options;
    this.#fixed = fixed !== undefined;
    this.#limit = Math.min(fixed ?? initial, this.#max);
    this.#trial = newTrial(this.#limit, 0);
  }

  get #max(): number {
    const { fixed, max, hasQuota } = this.#options;
    const most = Math.min(max ?? DEFAULT_MAX[hasQuota() ? 'withQuota' : 'searching'], this.#mostForMemory);
    return Math.min(fixed ?? most, this.#sockets);
  }

  get #mostForMemory(): number {
    const bytes = Math.max(RESULT_BYTES.least, (RESULT_BYTES.perSecond * this.#fastest) / 1000);
    return Math.ceil(bytes / this.#resultBytes);
  }

  /** Counts the size of a row's result. Large ones lower the limit. */
  noteResult(bytes: number): void {
    this.#resultBytes += (bytes - this.#resultBytes) / 32;
    if (!this.#fixed) this.#limit = Math.min(this.#limit, this.#mostForMemory);
  }

  get limit(): number {
    return this.#limit;
  }

  /** A place is held from before the quota slot until the answer is recorded. An urgent call gets the next one. */
  acquire(isUrgent = false): Promise<void> | undefined {
    if (this.#taken < this.#limit) {
      this.#taken++;
      return undefined;
    }
    this.#followSoon();
    return new Promise((resolve) => this.#waiting[isUrgent ? 'unshift' : 'push'](resolve));
  }

  release(): void {
    this.#taken--;
    this.#admit();
  }

  /** `paced` calls also wait for a quota. */
  sending(now: number, paced: boolean): Flight {
    const trial = this.#trial;
    const place = this.#queue.sent(now);
    this.#inFlight++;
    if (this.#fixed || trial.skip-- > 0 || isFull(trial, now)) return { place, trial: undefined };
    trial.startedAt ??= now;
    trial.sent++;
    const isSaturated = paced ? this.#inFlight >= 0.7 * this.#limit : this.#waiting.length > 0;
    if (isSaturated && !this.#isFollowing) trial.saturated++;
    return { place, trial };
  }

  /** `latency` is undefined for a call that the server did not work on. */
  observe({ place, trial }: Flight, latency: number | undefined, now: number): void {
    if (latency !== undefined) this.#queue.answered(place, latency, now);
    this.#inFlight--;
    if (latency !== undefined) this.#fastest = Math.min(this.#fastest, latency);
    if (latency !== undefined) trial?.latencies.push(latency);
    else if (trial) trial.sent--;
    const { sent, latencies } = this.#trial;
    // Three quarters of the replies give the median, so a few slow calls do not delay the decision.
    if (isFull(this.#trial, now) && latencies.length > 0.75 * sent) this.#endTrial(now);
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

  #followSoon(): void {
    if (this.#isTimerSet || this.#fixed || this.#wasLowered) return;
    this.#isTimerSet = true;
    this.#options.clock.after(FOLLOW.everyMs, () => {
      this.#isTimerSet = false;
      this.#follow(this.#options.clock.now());
      if (this.#waiting.length > 0) this.#followSoon();
    });
  }

  /** Keeps the limit a little ahead of the calls in flight, so that some are always ready for the quota's next slots. */
  #follow(now: number): void {
    const { latest, lowest } = this.#median;
    const isSlow = Math.max(latest, now - (this.#trial.startedAt ?? now)) >= SLOW_MS;
    // The median catches a queue that some calls bypass, which `QueueWatch` cannot see.
    const queues = this.#wasLowered || this.#queue.seemsToQueue(now) || latest > 3 * lowest + SLOW_MS;
    this.#isFollowing = isSlow && !queues && this.#options.hasQuota();
    if (!this.#isFollowing || this.#inFlight < this.#limit / 2) return;
    const wanted = Math.min(Math.ceil(1.2 * this.#inFlight) + 32, this.#limit + FOLLOW.calls, this.#max);
    this.#limit = Math.max(this.#limit, wanted);
    this.#admit();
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
    this.#median = { latest: latency, lowest: Math.min(latency, this.#median.lowest) };

    if (saturated < sent / 2 || this.#isFollowing || now < this.#steadyUntil) {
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
    this.#wasLowered ||= this.#limit < before;
    if (this.#wasLowered) this.#isFollowing = false;
    this.#trial = newTrial(this.#limit, Math.max(0, this.#limit - before));
    this.#admit();
  }

  #admit(): void {
    while (this.#taken < this.#limit && this.#waiting.length > 0) {
      this.#taken++;
      this.#waiting.shift()?.();
    }
  }
}

function newTrial(limit: number, skip: number): Trial {
  const size = Math.max(MIN_TRIAL_CALLS, limit / 2);
  return { size, skip, startedAt: undefined, sent: 0, saturated: 0, latencies: [] };
}

function isFull({ size, sent, startedAt }: Trial, now: number): boolean {
  return sent >= size && now - (startedAt ?? now) >= MIN_TRIAL_MS;
}

function halve({ limit, latency }: Measurement): number {
  return latency > HARMLESS_LATENCY_MS || limit >= 2 * FEW_CALLS ? limit / 2 : limit;
}
