import { addSaving } from '../output/tally.ts';
import type { Usage } from '../tasks/task.ts';

/** What all the attempts for one group of rows came to. */
export interface CallBill {
  /** Calls that count toward `retry.attempts`, which a 429 does not. */
  attempts: number;
  calls: number;
  usage: Usage | undefined;
  /** Null when a price is unknown. */
  costUsd: number | null;
  /** What the provider's prompt cache has saved. */
  savedUsd?: number;
}

export function addToBill(bill: CallBill, usage: Usage | undefined, costUsd: number | null, savedUsd?: number): void {
  bill.savedUsd = addSaving(bill.savedUsd, savedUsd);
  bill.costUsd = bill.costUsd === null || costUsd === null ? null : bill.costUsd + costUsd;
  const earlier = bill.usage;
  bill.usage =
    earlier && usage
      ? {
          inputTokens: earlier.inputTokens + usage.inputTokens,
          outputTokens: earlier.outputTokens + usage.outputTokens,
        }
      : (usage ?? earlier);
}
