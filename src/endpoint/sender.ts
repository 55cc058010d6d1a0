import type { Budget } from '../budget/budget.ts';
import { isWholeBill, type Pricing } from '../budget/pricing.ts';
import type { Clock } from '../clock.ts';
import type { Concurrency } from '../quota/concurrency.ts';
import { LATE_MS, type Limiter } from '../quota/limiter.ts';
import type { Size } from '../tasks/request.ts';
import type { Call, Reply, Task, Usage } from '../tasks/task.ts';
import type { Health, Sending } from './health.ts';
import type { Stop } from './stop.ts';

export interface SenderParts {
  task: Task;
  clock: Clock;
  stop: Stop;
  /** Aborts the calls in flight, just before a deadline. */
  cutOff: AbortSignal;
  concurrency: Concurrency;
  limiter: Limiter;
  budget: Budget;
  /** Prices are slow to load, so a job without a budget does that while its first calls are out. */
  pricing(): Promise<Pricing>;
  health: Health;
}

export interface Exchange {
  reply: Reply;
  sending: Sending;
  latencyMs: number;
  /** 0 when nothing was billed, null when the price is unknown. */
  costUsd: number | null;
  /** What the provider's prompt cache has saved. */
  savedUsd?: number;
}

/** Makes one attempt, within the budget and the quota. Undefined when the worker stopped before it was sent. */
export async function sendOnce(
  parts: SenderParts,
  calls: Call[],
  size: Size,
  onSend: () => void,
): Promise<Exchange | undefined> {
  const { task, clock, stop, concurrency, limiter, budget, health } = parts;
  const pricing = budget.capped ? await parts.pricing() : undefined;
  // The slot comes first, because a kill forfeits the money that is reserved, even for calls that were only queueing.
  const early = stop.reason ? undefined : await limiter.take(size.roughTokens, calls[0]);
  if (!early) return undefined;
  const reservation = pricing && (await budget.reserve(pricing, pricing.worstCase(size)));
  if (pricing && !reservation) return undefined;

  let bill: number | 'unknown' | undefined;
  try {
    // A slot that has passed while the call waited for money is lost: using it now would overrun the quota.
    const isLate = reservation && clock.now() - early.sentAt > LATE_MS;
    const slot = isLate ? await limiter.take(size.roughTokens, calls[0]) : early;
    if (!slot || stop.reason) return undefined;

    onSend();
    let sending = health.sending(slot.sentAt);
    const round = concurrency.sending(slot.sentAt, slot.paced);
    const reply = await task.call(calls, parts.cutOff, () => {
      // Other calls may have overtaken this one. Their answers are no evidence that the endpoint worked after it.
      sending = health.sending(clock.now());
    });
    const now = clock.now();
    const latencyMs = now - slot.sentAt;
    concurrency.observe(round, reply.outcome === 'answered' ? latencyMs : undefined, now);
    limiter.settle(slot, reply);

    const billed = billedIn(reply);
    if (!billed && !mayBeBilled(reply)) return { reply, sending, latencyMs, costUsd: 0 };
    const prices = pricing ?? (await parts.pricing());
    const facts = { model: billed?.model, at: slot.sentAt };
    const costUsd = billed ? prices.costOf(billed.usage, facts) : 0;
    // A hard cap has to assume the worst of a call whose bill is unknown, and so does a cap that is set later.
    bill = costUsd !== null && isWholeBill(billed?.usage) ? costUsd : reservation ? 'unknown' : prices.worstCase(size);
    return { reply, sending, latencyMs, costUsd, savedUsd: prices.savingOf(billed?.usage, facts) };
  } finally {
    budget.settle(reservation, bill);
  }
}

/** The reply, if the provider billed for it. */
function billedIn(reply: Reply): { usage?: Usage; model?: string } | undefined {
  if (reply.outcome === 'answered') return reply;
  if (reply.outcome === 'failed') return reply.billed || reply.usage ? reply : undefined;
  return reply.usage ? reply : undefined;
}

function mayBeBilled(reply: Reply): boolean {
  return reply.outcome === 'transient' && (reply.cause === 'timeout' || reply.cause === 'dropped');
}
