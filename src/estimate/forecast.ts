import type { Terms } from '../budget/exposure.ts';
import type { Job } from '../job/job.ts';
import { DIMENSIONS } from '../quota/pace.ts';
import { TokenMeter } from '../quota/tokens.ts';
import type { TypicalCall } from '../stats/typical-call.ts';
import type { Price } from '../tasks/model/price.ts';
import type { Rates, Task } from '../tasks/task.ts';

/** `high` is null where nothing sets an upper end. */
export interface Range {
  low: number;
  high: number | null;
}

export interface Duration extends Range {
  /** The key of the job's `limits` that binds. */
  limit: keyof Rates | 'rps' | 'concurrency';
}

/** The requests that a run would buy, as a sample in which each stands for `weight` of them. */
export interface Purchases {
  requests: { inputTokens: number; weight: number }[];
  /** The HTTP calls or module calls that carry them. */
  calls: number;
  /** Per request. */
  outputTokens: Range;
  /** The tokens that all requests begin with, if the provider caches so many. */
  prefix?: { tokens: number; isMarked: boolean };
}

/** Up to the cap or, after a run, around its mean: wide enough for sampling error and for a somewhat different input. */
export function outputPerRequest(cap: number | undefined, earlier: TypicalCall['outputTokens']): Range {
  const least = Math.min(1, cap ?? 1);
  if (!earlier) return { low: least, high: cap ?? null };
  const margin = earlier.mean * 0.05 + earlier.sd * (0.25 + 3 / Math.sqrt(earlier.rows));
  const clamp = (tokens: number): number => Math.min(cap ?? Infinity, Math.max(least, tokens));
  return { low: clamp(earlier.mean - margin), high: clamp(earlier.mean + margin) };
}

export function mapRange({ low, high }: Range, change: (end: number) => number): Range {
  return { low: change(low), high: high === null ? null : change(high) };
}

/**
 * On the `terms` that the job asks for. Where rates change with the time of day, from the cheapest to the dearest.
 * The upper end counts on the prompt cache only where hits are all but certain: for marked calls in sync mode.
 */
export function costOf(
  { requests, outputTokens, prefix }: Purchases,
  price: Price,
  mode: Job['mode'],
  terms: Terms,
): Range {
  const count = requests.reduce((sum, { weight }) => sum + weight, 0);
  const costAt = (at: number, outputTokens: number, cached: number): number =>
    requests.reduce((usd, { inputTokens, weight }) => {
      const usage = { inputTokens, outputTokens, ...terms };
      if (cached === 0) return usd + weight * price(usage, mode, { at });
      const tokens = Math.min(cached, inputTokens);
      const hit = price({ ...usage, cacheReadTokens: tokens }, mode, { at });
      const miss = price({ ...usage, cacheWriteTokens: tokens }, mode, { at });
      // One call in all misses.
      return usd + weight * (hit + (miss - hit) / Math.max(1, count));
    }, 0);
  const costs = (outputTokens: number, cached = 0): number[] =>
    price.moments(Date.now()).map((at) => costAt(at, outputTokens, cached));
  const { low, high } = outputTokens;
  const least = Math.min(...costs(low, prefix?.tokens));
  const surelyCached = prefix?.isMarked && mode === 'sync' ? prefix.tokens : 0;
  return { low: least, high: high === null ? null : Math.max(least, ...costs(high, surelyCached)) };
}

/** What the prompt cache takes off the cost. */
export function savingOf(purchases: Purchases, price: Price, mode: Job['mode'], terms: Terms): Range {
  const inputOnly = { ...purchases, outputTokens: { low: 0, high: 0 } };
  const cached = costOf(inputOnly, price, mode, terms);
  const plain = costOf({ ...inputOnly, prefix: undefined }, price, mode, terms);
  const savings = [plain.low - cached.low, (plain.high ?? 0) - (cached.high ?? 0)];
  return { low: Math.min(...savings), high: Math.max(...savings) };
}

/** In seconds. Null when no limit is known. */
export function durationOf(
  { requests, calls, outputTokens, prefix }: Purchases,
  { limits }: Job,
  task: Task,
  { rates, latencyMs }: { rates: Rates | undefined; latencyMs: number | undefined },
): Duration | null {
  // The meter knows the provider's rule for what a call takes from a token quota.
  const meter = new TokenMeter(task.tokenRule, task.maxOutputTokens, task.cacheReadsSkipQuota);

  const slowest = (outputTokens: number): { limit: Duration['limit']; seconds: number } | undefined => {
    const takes = requests.map(({ inputTokens, weight }) => ({
      weight,
      ...meter.learn(0, { inputTokens, outputTokens, cacheReadTokens: prefix?.tokens }),
    }));
    const candidates = DIMENSIONS.flatMap((name): { limit: Duration['limit']; seconds: number }[] => {
      const rate = rates?.[name];
      if (rate === undefined) return [];
      const total = name === 'rpm' ? calls : takes.reduce((sum, take) => sum + take.weight * take[name], 0);
      return [{ limit: name === 'rpm' && limits.rps !== undefined ? 'rps' : name, seconds: (60 * total) / rate }];
    });
    if (limits.concurrency && latencyMs !== undefined) {
      candidates.push({ limit: 'concurrency', seconds: (calls * latencyMs) / 1000 / limits.concurrency });
    }
    return candidates.sort((a, b) => b.seconds - a.seconds)[0];
  };

  const [low, high] = [slowest(outputTokens.low), slowest(outputTokens.high ?? Infinity)];
  if (!low || !high) return null;
  return Number.isFinite(high.seconds)
    ? { low: low.seconds, high: high.seconds, limit: high.limit }
    : { low: low.seconds, high: null, limit: low.limit };
}
