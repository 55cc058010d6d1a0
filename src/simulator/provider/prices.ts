import { z } from 'zod';
import type { Answer } from './dialect.ts';

const usd = z.number().nonnegative();

/** The simulator shares no code and no rates with rowcall's own pricing, so that its bill can check that pricing. */
export const pricesShape = z.strictObject({
  /** US dollars per million tokens. */
  input: usd,
  output: usd,
  /** The factors on the input rate for tokens that are read from the prompt cache, and written to it. */
  cacheRead: usd.default(0.1),
  cacheWrite: usd.default(1.25),
  /** By service tier, the factor on those rates. */
  tiers: z.record(z.string(), usd).default({}),
  /** Has replies in OpenAI's dialect state their cost as OpenRouter's do: paid from credits, or with the user's own key. */
  stated: z.enum(['credits', 'byok']).optional(),
});

const BATCH_FACTOR = 0.5;
const HOUR_CACHE_WRITE_FACTOR = 2;
const USD_PER_SEARCH = 0.01;
const BYOK_FEE = 0.05;

/** What the provider charges for an answer, and what the reply says about that. */
export function priced(
  { inputTokens, outputTokens, reasoningTokens, webSearches, cache, tier }: Omit<Answer, 'usd'>,
  { input, output, cacheRead, cacheWrite, tiers, stated }: z.output<typeof pricesShape>,
  isInBatch: boolean,
): Pick<Answer, 'usd' | 'statedCost'> {
  const { read, written, ttl } = cache;
  const writeFactor = ttl === '1h' ? HOUR_CACHE_WRITE_FACTOR : cacheWrite;
  const inputUsd = input * (inputTokens - read - written + read * cacheRead + written * writeFactor);
  const factor = isInBatch ? BATCH_FACTOR : (tiers[tier] ?? 1);
  const usd = (factor * (inputUsd + (outputTokens + reasoningTokens) * output)) / 1e6 + webSearches * USD_PER_SEARCH;
  if (stated !== 'byok') return { usd, statedCost: stated && { cost: usd, is_byok: false } };
  const cost = usd * BYOK_FEE;
  return { usd: usd + cost, statedCost: { cost, is_byok: true, cost_details: { upstream_inference_cost: usd } } };
}
