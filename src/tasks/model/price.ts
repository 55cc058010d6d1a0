import type { ModelPrice } from '@pydantic/genai-prices';
import type { Job } from '../../job/job.ts';
import type { Usage } from '../task.ts';
import { targetOf } from './providers/presets.ts';

/** In US dollars. */
export type Price = (usage: Usage, mode: 'sync' | 'batch') => number;

/** What every provider with a Batch API charges, where the price library has no rates of its own for one. */
const BATCH_SHARE = 0.5;

/** The job's own `price`, or else the price library's for its `model`. Undefined where neither has one. */
export async function priceFor(job: Job): Promise<Price | undefined> {
  if (job.price) {
    const rates = { input_mtok: job.price.input, output_mtok: job.price.output };
    return (usage, mode) => cost(rates, usage) * (mode === 'batch' ? BATCH_SHARE : 1);
  }
  if (job.model === undefined) return undefined;
  const { provider, model } = targetOf(job);
  if (!provider.pricedAs) return undefined;

  // The library takes a tenth of a second to load and milliseconds for each price, so it is asked only for the rates.
  const { calcPrice } = await import('@pydantic/genai-prices');
  const found = calcPrice({}, model, { providerId: provider.pricedAs });
  if (found?.model_price.input_mtok === undefined && !model.endsWith(':free')) return undefined;
  const rates = found?.model_price ?? {};
  const batchRates = found?.model.price_variants?.some(({ when }) => when.processing === 'batch')
    ? calcPrice({}, model, { providerId: provider.pricedAs, priceContext: { processing: 'batch' } })?.model_price
    : undefined;
  return (usage, mode) => {
    if (mode === 'sync') return usage.costUsd ?? cost(rates, usage);
    return batchRates ? cost(batchRates, usage) : cost(rates, usage) * BATCH_SHARE;
  };
}

function cost(
  rates: ModelPrice,
  { inputTokens, outputTokens, cacheReadTokens = 0, cacheWriteTokens = 0 }: Usage,
): number {
  const input = rates.input_mtok;
  const perMillion =
    Math.max(0, inputTokens - cacheReadTokens - cacheWriteTokens) * rateAt(input, inputTokens) +
    cacheReadTokens * rateAt(rates.cache_read_mtok ?? input, inputTokens) +
    cacheWriteTokens * rateAt(rates.cache_write_mtok ?? input, inputTokens) +
    outputTokens * rateAt(rates.output_mtok, inputTokens);
  return perMillion / 1e6 + rateAt(rates.requests_kcount, inputTokens) / 1000;
}

/** A long prompt moves the whole call into a dearer tier. */
function rateAt(rate: ModelPrice[string], inputTokens: number): number {
  if (typeof rate !== 'object') return rate ?? 0;
  return rate.tiers.findLast(({ start }) => inputTokens > start)?.price ?? rate.base;
}
