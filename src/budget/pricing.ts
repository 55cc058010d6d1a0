import { InvalidInputError } from '../errors.ts';
import type { Job } from '../job/job.ts';
import { priceFor } from '../tasks/model/price.ts';
import type { Size } from '../tasks/request.ts';
import type { Task, Usage } from '../tasks/task.ts';

export interface Pricing {
  /** Null when it is unknown. */
  costOf(usage: Usage | undefined): number | null;
  /** The most that a call of this size can cost; 0 when that is unknown. */
  worstCase(size: Size): number;
}

/** Throws if the job has a budget that could not be kept. */
export async function pricingFor(job: Job, task: Task, mode: Job['mode'] = 'sync'): Promise<Pricing> {
  const price = await priceFor(job);
  const { maxOutputTokens } = task;
  if (job.budget && !price) {
    throw new InvalidInputError(
      `Job ${job.name} has a budget, but no price is known for ${job.model}. Add price: { input, output }, in US dollars per million tokens.`,
    );
  }
  if (job.budget && maxOutputTokens === undefined) {
    throw new InvalidInputError(
      `Job ${job.name} has a budget, but nothing caps what one answer can cost. Add maxTokens.`,
    );
  }
  return {
    costOf: (usage) => (usage && (price?.(usage, mode) ?? usage.costUsd)) ?? null,
    worstCase({ mostTokens: inputTokens }) {
      const usage = { inputTokens, outputTokens: maxOutputTokens ?? 0 };
      // Writing to a provider's prompt cache can cost more than plain input.
      return price ? Math.max(price(usage, mode), price({ ...usage, cacheWriteTokens: inputTokens }, mode)) : 0;
    },
  };
}
