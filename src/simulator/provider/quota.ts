import type { Rates, TokenRule } from '../../tasks/task.ts';

const LIMITS = ['rpm', 'tpm', 'inputTpm', 'outputTpm'] as const;
const BURST_MS = 1000;
const MINUTE_MS = 60_000;

export type Limit = (typeof LIMITS)[number];
export type Charge = Record<Limit, number>;

export interface BucketState {
  limit: Limit;
  perMinute: number;
  remaining: number;
  fullInMs: number;
}

export interface Shortage {
  limit: Limit;
  perMinute: number;
  requested: number;
  /** Undefined when the request is larger than a whole minute's quota, so that waiting cannot help. */
  waitMs: number | undefined;
}

/** What a call takes from each bucket when it arrives, and what it has taken in the end. */
export function chargesOf(
  rule: TokenRule,
  input: number,
  cap: number | undefined,
  output: number,
): { reserved: Charge; settled: Charge } {
  const charge = (tokens: number): Charge => ({
    rpm: 1,
    tpm: rule === 'larger' ? Math.max(input, tokens) : input + tokens,
    inputTpm: input,
    outputTpm: tokens,
  });
  const keepsCap = cap !== undefined && (rule === 'larger' || rule === 'sum');
  return { reserved: charge(rule === 'used' ? 0 : (cap ?? 0)), settled: charge(keepsCap ? cap : output) };
}

class Bucket {
  /** Negative while the bucket is in debt. */
  level: number;

  constructor(
    readonly limit: Limit,
    public perMinute: number,
    private filledAt: number,
  ) {
    this.level = this.burst;
  }

  get burst(): number {
    return (this.perMinute * BURST_MS) / MINUTE_MS;
  }

  refill(now: number): void {
    this.level = Math.min(this.burst, this.level + (Math.max(0, now - this.filledAt) * this.perMinute) / MINUTE_MS);
    this.filledAt = now;
  }

  /** More than the burst passes on a full bucket, or it could never pass. */
  msUntil(amount: number): number {
    return Math.max(0, ((Math.min(amount, this.burst) - this.level) * MINUTE_MS) / this.perMinute);
  }
}

/** A token bucket for each limit that is set. */
export class Quota {
  private buckets: Bucket[] = [];

  /** A bucket keeps its level through a change, so that changing a limit grants no burst. */
  setRates(rates: Rates, now: number): void {
    this.buckets = LIMITS.flatMap((limit) => {
      const perMinute = rates[limit];
      if (perMinute === undefined) return [];
      const bucket = this.buckets.find((known) => known.limit === limit) ?? new Bucket(limit, perMinute, now);
      bucket.refill(now);
      bucket.perMinute = perMinute;
      return [bucket];
    });
  }

  /** Takes from every bucket or from none. */
  take(charge: Charge, now: number): Shortage | undefined {
    let worst: (Shortage & { waitMs: number }) | undefined;
    for (const bucket of this.buckets) {
      const { limit, perMinute } = bucket;
      const requested = charge[limit];
      if (limit !== 'rpm' && requested > perMinute) return { limit, perMinute, requested, waitMs: undefined };
      bucket.refill(now);
      const waitMs = bucket.msUntil(requested);
      // The margin forgives floating-point dust in a level that has been refilled in many steps.
      if (waitMs > (worst?.waitMs ?? 1e-6)) worst = { limit, perMinute, requested, waitMs };
    }
    if (!worst) for (const bucket of this.buckets) bucket.level -= charge[bucket.limit];
    return worst;
  }

  settle(reserved: Charge, settled: Charge, now: number): void {
    for (const bucket of this.buckets) {
      bucket.refill(now);
      bucket.level += reserved[bucket.limit] - settled[bucket.limit];
    }
  }

  states(now: number): BucketState[] {
    return this.buckets.map((bucket) => {
      bucket.refill(now);
      const { limit, perMinute, level, burst } = bucket;
      return { limit, perMinute, remaining: Math.max(0, Math.floor(level)), fullInMs: bucket.msUntil(burst) };
    });
  }
}
