import { sleep } from '../clock.ts';
import type { QuotaContext } from '../stores/notes.ts';
import type { Call, Rates, Reply } from '../tasks/task.ts';
import { Credit } from './credit.ts';
import { currentRates, DIMENSIONS, knownRates, LONGEST_WAIT_MS } from './pace.ts';
import { ratesDiffer, SharedPace } from './shared-pace.ts';
import { LEAST_SHARED_SLICE_MS, type Load, planSlice, refillSlice, type Slice } from './slice.ts';
import { SlowStart } from './slow-start.ts';
import { ThrottledRows } from './throttled-rows.ts';
import { ThrottleWatch } from './throttles.ts';
import type { Demand, TokenMeter } from './tokens.ts';

/** A slot that is missed by more than this is given up, because sending late calls together would be a burst. */
export const LATE_MS = 200;
/** A quota that has lain unused for this long starts again at half its rate, and ramps up. */
const IDLE_BEFORE_RAMP_MS = 10_000;
/**
 * A Retry-After longer than this holds back every worker, if the calls of two rows sent together were throttled. A
 * shorter one delays only its own row.
 */
const SHARED_RETRY_AFTER_MS = 2000;
/** A slot further away than this is not worth waiting for in a Lambda function, which is billed while it waits. */
const FAR_MS = 15_000;
/**
 * A fleet of more than `atOnce` workers spreads its start at random, over `msEach` for each further worker, so that
 * they do not all write to the bucket at once.
 */
const JOIN = { atOnce: 100, msEach: 10 };

export interface LimiterOptions {
  /** The name of the bucket, which all workers on this quota share. */
  name: string;
  /** The limits that the job states. */
  configured: Rates;
  meter: TokenMeter;
  /** How many workers the run has. */
  workers: number;
  /** With no known limit, start gently, so that the first 429 arrives before hundreds more are on their way. */
  slowStart: boolean;
  signal: AbortSignal;
  /** Set on Lambda, where waiting is billed. It is called in place of a long wait, and must abort `signal`. */
  onFarSlot?: (at: number) => void;
  onFailure(error: unknown): void;
}

/** Permission to send one call now. */
export interface Slot {
  /** The key of the call's first row. */
  key: string;
  /** Numbers this worker's calls in the order in which they were sent. */
  sequence: number;
  roughTokens: number;
  /** When the rate that allowed this call was read. */
  grantedAt: number;
  sentAt: number;
  /** False when nothing limits the rate. */
  paced: boolean;
  /** What the call took from the quota. Undefined while no limit is known. */
  demand?: Demand;
  /** The request rate of its slice, if the call had to wait for the quota. */
  allowedRpm?: number;
}

interface Waiter {
  key: string;
  roughTokens: number;
  since: number;
  resolve(slot: Slot | undefined): void;
}

/**
 * Paces one worker's calls. All workers on a quota share a bucket, which holds the time at which the quota is next
 * free. A worker reserves a slice of that time for several calls at once, and spreads those calls over the slice.
 */
export class Limiter {
  readonly #context: QuotaContext;
  readonly #options: LimiterOptions;
  readonly #pace: SharedPace;
  readonly #throttles = new ThrottleWatch();
  readonly #throttledRows = new ThrottledRows();
  readonly #waiting: Waiter[] = [];
  #slots = 0;
  readonly #credit = new Credit();
  #dispatching = false;
  #hasJoined = false;
  /** No call of the last slice was sent, as when the store answered after the slice had passed. */
  #missedSlice = false;
  #slowStart: SlowStart | undefined;
  #reservedAt = -Infinity;
  /** True while no limit is known, so that calls skip the queue. `refresh` and any 429 reset it. */
  #unlimited = false;

  constructor(context: QuotaContext, options: LimiterOptions) {
    this.#context = context;
    this.#options = options;
    this.#pace = new SharedPace(context, options.name, options.onFailure);
  }

  /** The quota as far as it is known. */
  get #rates(): Rates | undefined {
    return knownRates(this.#options.configured, this.#pace.current, this.#context.clock.now());
  }

  get hasQuota(): boolean {
    return this.#rates !== undefined;
  }

  /**
   * Reads what other workers have learned about the quota. Reserving a slice returns that too, so the read is skipped
   * just after one.
   */
  async refresh(): Promise<void> {
    if (this.#context.clock.now() - this.#reservedAt > 1000) await this.#pace.refresh();
    this.#unlimited = false;
  }

  /** An error message if the call is larger than a whole minute of the quota, and so can never be sent. */
  excess(roughTokens: number): string | undefined {
    const rates = this.#unlimited ? undefined : this.#rates;
    if (!rates) return undefined;
    const demand = this.#options.meter.predict(roughTokens);
    const name = DIMENSIONS.find(
      (candidate) => candidate !== 'rpm' && demand[candidate] > (rates[candidate] ?? Infinity),
    );
    const remedy = 'Shorten it, lower maxTokens or raise the limit.';
    return (
      name &&
      `The request takes about ${Math.round(demand[name])} tokens, and ${name} is only ${rates[name]}. ${remedy}`
    );
  }

  /** Resolves when the call may be sent, or with undefined once the signal has aborted. */
  take(roughTokens: number, call?: Pick<Call, 'key' | 'isUrgent'>): Slot | Promise<Slot | undefined> {
    const now = this.#context.clock.now();
    const key = call?.key ?? '';
    if (this.#unlimited) return this.#slot({ key, roughTokens }, now);
    return new Promise((resolve) => {
      this.#waiting[call?.isUrgent ? 'unshift' : 'push']({ key, roughTokens, since: now, resolve });
      if (!this.#dispatching) this.#dispatch().catch(this.#options.onFailure);
    });
  }

  /** Learns from a reply: the limits in its headers, a 429, or the tokens that the call really took. */
  settle(slot: Slot, reply: Reply): void {
    const now = this.#context.clock.now();
    const before = this.#pace.current.advertised?.rates;
    if (reply.rates) this.#pace.advertise(reply.rates, slot.sentAt);
    const limitsChanged = ratesDiffer(before, this.#pace.current.advertised?.rates);
    if (limitsChanged) this.#unlimited = false;

    if (reply.outcome === 'answered') this.#throttledRows.answered(slot.key);
    if (reply.outcome === 'throttled' && reply.isBusy) return;
    if (reply.outcome === 'throttled') this.#slowDown(slot, now, reply.retryAfterMs ?? 0, limitsChanged);
    else if ('usage' in reply && reply.usage) {
      const used = this.#options.meter.learn(slot.roughTokens, reply.usage);
      if (slot.demand) this.#refund(this.#options.meter.refund(slot.roughTokens, slot.demand, used), now);
    }
  }

  close(): Promise<void> {
    return this.#pace.flush();
  }

  #slowDown(slot: Slot, now: number, retryAfterMs: number, limitsChanged: boolean): void {
    const meaning = this.#throttledRows.throttled(slot.key, slot.sequence);
    if (meaning === 'nothing') return;
    this.#unlimited = false;
    // A wait beyond LONGEST_WAIT_MS pauses the run instead. Stored as a hold, it would silently stall the next run on
    // this quota, even one with another API key.
    const isShared = retryAfterMs > SHARED_RETRY_AFTER_MS && retryAfterMs <= LONGEST_WAIT_MS;
    if (isShared && meaning === 'exhausted') this.#pace.hold(now + retryAfterMs);
    if (limitsChanged) {
      // The reply states new limits, which explain the 429, so no further slowdown is needed. Ramping up to them gives
      // the provider's own bucket time to refill.
      this.#pace.ramp(now);
      this.#throttles.startPeriod(now);
    } else if (slot.grantedAt >= this.#pace.changedAt) {
      const slowdown = this.#throttles.throttled(now, slot.allowedRpm, this.#options.workers);
      if (slowdown) this.#pace.slowDown(slowdown, slot.grantedAt, now);
    }
  }

  /** Credits what a call did not use, and sends at once the waiting calls that the credit now pays for. */
  #refund(unused: Demand, now: number): void {
    const { configured, meter, signal } = this.#options;
    this.#credit.refund(unused);
    if (!DIMENSIONS.some((name) => unused[name] > 0)) return;
    const rates = currentRates(configured, this.#pace.current, now);
    if (!rates || signal.aborted || (this.#pace.current.holdUntil ?? 0) > now) return;
    for (let waiter = this.#waiting[0]; waiter; waiter = this.#waiting[0]) {
      const demand = meter.predict(waiter.roughTokens);
      if (!this.#credit.spend(demand, rates)) return;
      this.#waiting.shift();
      waiter.resolve({ ...this.#slot(waiter, now), demand });
    }
  }

  /** Hands out slots to the waiting calls, in order, until none is left. */
  async #dispatch(): Promise<void> {
    const { clock } = this.#context;
    this.#dispatching = true;
    try {
      // Awaiting even a resolved promise lets the other calls of this tick join the queue, and so share a slice.
      await (this.#hasJoined ? Promise.resolve() : this.#join());
      while (this.#waiting.length > 0 && !this.#options.signal.aborted) {
        const now = clock.now();
        const { holdUntil = 0 } = this.#pace.current;
        const rates = currentRates(this.#options.configured, this.#pace.current, now);
        if (holdUntil > now) await this.#waitUntil(holdUntil);
        else if (rates) await this.#sendSlice(rates, now);
        else await this.#sendUnlimited(now);
      }
    } finally {
      this.#dispatching = false;
      for (const waiter of this.#waiting.splice(0)) waiter.resolve(undefined);
    }
  }

  async #join(): Promise<void> {
    const { clock, random } = this.#context;
    const { workers, signal } = this.#options;
    this.#hasJoined = true;
    if (workers <= JOIN.atOnce) return;
    await sleep(clock, random() * (workers - JOIN.atOnce) * JOIN.msEach, signal);
    await this.#pace.refresh();
  }

  /** Reserves one slice of the bucket, and sends its calls. */
  async #sendSlice(rates: Rates, grantedAt: number): Promise<void> {
    const { clock, quota } = this.#context;
    const { name, meter, workers, signal, onFarSlot } = this.#options;
    const known = this.#rates;
    const debt = this.#credit.takeDebt();
    const loadAt = (rates: Rates): Load => {
      const demandOf = (index: number): Demand => meter.predict((this.#waiting[index] as Waiter).roughTokens);
      return { count: this.#waiting.length, demandOf, debt, rates };
    };
    let slice = planSlice(loadAt(rates), workers);
    this.#slowStart = undefined;

    const leastMs = workers > 1 || onFarSlot ? LEAST_SHARED_SLICE_MS : 0;
    // A reserved slice cannot be given back. So before taking a long one, check that it starts soon enough to wait for.
    if (onFarSlot && slice.ms > 1000) {
      const { startsAt } = await quota.reserve(name, 0, grantedAt);
      if (startsAt - grantedAt > FAR_MS) return onFarSlot(startsAt);
    }
    const { idleMs, note, ...reserved } = await quota.reserve(name, Math.max(slice.ms, leastMs), clock.now());
    // If the last slice had passed before the store answered, start this one now. Otherwise a store that is always slow
    // would let no call through.
    const startsAt = this.#missedSlice ? Math.max(reserved.startsAt, clock.now()) : reserved.startsAt;
    this.#missedSlice = true;
    this.#reservedAt = clock.now();
    this.#pace.adopt(note);
    if (idleMs > IDLE_BEFORE_RAMP_MS) this.#pace.ramp(grantedAt);

    // In a fleet, a slice can start seconds after it was planned. By then more calls may be waiting and the limits may
    // have changed, so it is filled anew.
    if (startsAt - clock.now() > LATE_MS) {
      await sleep(clock, startsAt - clock.now(), signal);
      const ratesNow = currentRates(this.#options.configured, this.#pace.current, clock.now());
      const refilled = refillSlice(loadAt(ratesNow ?? rates), slice.ms);
      if (refilled.offsets.length > slice.offsets.length || ratesDiffer(known, this.#rates)) slice = refilled;
    }
    if (slice.demands[0]) this.#credit.addSlack(slice.slack, slice.demands[0]);
    await this.#release(slice, startsAt, grantedAt);
  }

  /** Lets a slice's calls go one by one, as their times come. */
  async #release(slice: Slice, startsAt: number, grantedAt: number): Promise<void> {
    const { clock } = this.#context;
    const { signal } = this.#options;
    for (const [index, offset] of slice.offsets.entries()) {
      const early = startsAt + offset - clock.now();
      if (early >= 1) await sleep(clock, early, signal);
      const now = clock.now();
      const slowedSince = (this.#pace.current.backoff?.at ?? 0) > grantedAt && startsAt - grantedAt < LATE_MS;
      if (signal.aborted || slowedSince || (this.#pace.current.holdUntil ?? 0) > now) return;
      if (now - (startsAt + offset) > LATE_MS) continue;

      this.#missedSlice = false;
      const waiter = this.#waiting.shift();
      if (!waiter) return;
      const slot = this.#slot(waiter, grantedAt);
      slot.demand = slice.demands[index];
      if (now - waiter.since > LATE_MS && slice.ms > 0) slot.allowedRpm = (slice.offsets.length * 60_000) / slice.ms;
      waiter.resolve(slot);
    }
  }

  async #sendUnlimited(now: number): Promise<void> {
    this.#slowStart ??= new SlowStart();
    const allowed = this.#options.slowStart ? this.#slowStart.allow(this.#waiting.length, now) : Infinity;
    this.#unlimited = allowed === Infinity;
    for (const waiter of this.#waiting.splice(0, allowed)) waiter.resolve(this.#slot(waiter, now));
    if (this.#waiting.length > 0) await sleep(this.#context.clock, 2, this.#options.signal);
  }

  async #waitUntil(time: number): Promise<void> {
    const { onFarSlot, signal } = this.#options;
    const ms = time - this.#context.clock.now();
    if (onFarSlot && ms > FAR_MS) onFarSlot(time);
    else await sleep(this.#context.clock, ms, signal);
  }

  #slot({ key, roughTokens }: Pick<Waiter, 'key' | 'roughTokens'>, grantedAt: number): Slot {
    const sentAt = this.#context.clock.now();
    this.#throttles.sent(sentAt);
    const [sequence, paced] = [++this.#slots, !this.#unlimited];
    return { key, sequence, roughTokens, grantedAt, sentAt, paced, demand: undefined, allowedRpm: undefined };
  }
}
