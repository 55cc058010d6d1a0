import { InvalidInputError } from '../errors.ts';
import { formatCount, formatDollars } from '../format.ts';
import { canonicalJson, digest } from '../hash.ts';
import type { Job } from '../job/job.ts';
import type { RowError } from '../table/row-result.ts';
import { type CallFacts, type Price, priceFor } from '../tasks/model/price.ts';
import { Request, type Size } from '../tasks/request.ts';
import type { Task, Usage } from '../tasks/task.ts';
import { type Exposure, exposureOf } from './exposure.ts';

/** What one job's calls cost in one mode, in US dollars. */
export interface Pricing {
  /** Changes with anything that could change a call's bill. What is learned about bills is stored under it. */
  readonly id: string;
  /** Why a call can cost more than `worstCase`, if it can. */
  readonly openEnded: string | undefined;
  /** Null when it is unknown. */
  costOf(usage: Usage | undefined, call?: CallFacts): number | null;
  /** What the prompt cache took off that cost, or, below 0, what writing to it added. Undefined if neither is known. */
  savingOf(usage: Usage | undefined, call?: CallFacts): number | undefined;
  /** The most that a call of this size can cost; 0 when the price is unknown. */
  worstCase(size: Size): number;
  /** The error of a row that is too large for the whole budget. A budget that covers no row at all is not its fault. */
  overBudget(size: Size): RowError | undefined;
}

const FRAMING_TOKENS = new Request(null, () => []).size.mostTokens;
/** If the budget cannot cover even a row of this size, the run pauses for a larger budget and blames no row. */
const SMALL_ROW_BYTES = 256;

/** Throws if the job has a budget that could not be kept, and warns if its budget can be passed. */
export async function checkBudget({ job, warn }: { job: Job; warn(message: string): void }, task: Task): Promise<void> {
  const reason = job.budget && (await pricingFor(job, task)).openEnded;
  if (!reason) return;
  warn(
    `The budget of job ${job.name} is not a hard cap, because ${reason}. One call goes first to learn its bill, and ` +
      'fewer go at once near the cap. A bill far above all earlier ones can still pass it.',
  );
}

/** Throws if the job has a budget that could not be kept. */
export async function pricingFor(job: Job, task: Task, mode: Job['mode'] = 'sync'): Promise<Pricing> {
  const price = await priceFor(job);
  const exposure = exposureOf(job, task);
  if (job.budget && !price) {
    throw new InvalidInputError(
      `Job ${job.name} has a budget, but no price is known for ${job.model}. Add price: { input, output }, in US dollars per million tokens.`,
    );
  }
  if (job.budget && exposure.outputTokens === undefined) {
    throw new InvalidInputError(
      `Job ${job.name} has a budget, but nothing caps what one answer can cost. Add maxTokens.`,
    );
  }
  const worstOf = price ? worstCaseOf(price, exposure, mode) : () => 0;
  const unpriced = exposure.fallbackModels.find((model) => price?.moments(Date.now(), model).length === 0);
  const listed = (usage: Usage, call?: CallFacts): number | undefined =>
    price?.(task.regional ? { ...usage, regional: true } : usage, mode, call);

  return {
    id: digest(canonicalJson([task.sent.settings, task.sent.variables, job.price ?? null, mode]), 16),
    openEnded: exposure.openEnded ?? (unpriced && `no price is known for the fallback model ${unpriced}`),
    costOf: (usage, call) => (usage && (listed(usage, call) ?? usage.costUsd)) ?? null,
    savingOf(usage, call) {
      if (!price || !(usage?.cacheReadTokens || usage?.cacheWriteTokens)) return undefined;
      const cached = { ...usage, costUsd: undefined };
      const uncached = { ...cached, cacheReadTokens: 0, cacheWriteTokens: 0, hourCacheWriteTokens: 0 };
      return (listed(uncached, call) ?? 0) - (listed(cached, call) ?? 0) || undefined;
    },
    worstCase: ({ mostTokens }) => worstOf(mostTokens),
    overBudget({ bytes, mostTokens }) {
      const usd = worstOf(mostTokens);
      if (!job.budget || usd <= job.budget.usd) return undefined;
      if (worstOf(FRAMING_TOKENS + exposure.constantBytes + SMALL_ROW_BYTES) > job.budget.usd) return undefined;
      const message =
        `This row was not sent: its request of ${formatCount(bytes)} bytes could cost ${formatDollars(usd)}, more than ` +
        `the whole budget of ${formatDollars(job.budget.usd)}. Shorten it, or raise budget and run with --retry-failed.`;
      return { kind: 'over_budget', message, http_status: null, raw: null };
    },
  };
}

/** Whether a reply's usage decides its cost. Where it does not, a hard cap has to count the call's worst case. */
export function isWholeBill(usage: Usage | undefined): boolean {
  return usage !== undefined && (!usage.lacksOutput || usage.costUsd !== undefined);
}

/** The dearest bill for a number of input tokens, over every model, time of day and set of terms that a call may meet. */
function worstCaseOf(price: Price, exposure: Exposure, mode: Job['mode']): (inputTokens: number) => number {
  const { outputTokens = 0, hiddenInputTokens, terms, mayCacheForAnHour, fallbackModels, markup } = exposure;
  const calls = [undefined, ...fallbackModels].flatMap((model) =>
    price.moments(Date.now(), model).map((at) => ({ at, model })),
  );
  // Each row asks twice in a row: for `overBudget`, and for its reservation.
  let last = { tokens: -1, usd: 0 };
  return (tokens) => {
    if (tokens === last.tokens) return last.usd;
    const inputTokens = tokens + hiddenInputTokens;
    // Writing to a provider's prompt cache can cost more than plain input.
    const written = { cacheWriteTokens: inputTokens, hourCacheWriteTokens: mayCacheForAnHour ? inputTokens : 0 };
    let usd = 0;
    for (const call of calls) {
      for (const term of terms) {
        const usage = { inputTokens, outputTokens, ...term };
        usd = Math.max(usd, price(usage, mode, call), price({ ...usage, ...written }, mode, call));
      }
    }
    last = { tokens, usd: usd * markup };
    return last.usd;
  };
}
