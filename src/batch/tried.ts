import { addSaving } from '../output/tally.ts';
import type { RowError } from '../table/row-result.ts';
import { failed } from '../tasks/outcomes.ts';
import type { Outcome } from '../tasks/task.ts';
import type { Entry } from '../worker/entry.ts';
import type { Attempt, Bill } from './attempts.ts';

/** One row's result in this batch. Its entry carries the bill of the earlier batches too. */
export interface Tried {
  key: string;
  outcome: Outcome;
  entry: Entry;
  earlier: Attempt | undefined;
  /** The reply, if it may be a rejection of the way in which the batch asked for the job's schema. */
  aboutFormat?: string;
}

/** Whether this batch added to the row's bill, as an answer does that is broken off. That must not be forgotten. */
export function hasNewCost({ entry, earlier }: Tried): boolean {
  return entry.costUsd !== (earlier ? earlier.costUsd : 0);
}

export function sumOf(bill: Bill, extra: Bill): Bill {
  const tokens = (a: number | null, b: number | null): number | null => (a === null ? b : a + (b ?? 0));
  return {
    model: bill.model,
    inputTokens: tokens(bill.inputTokens, extra.inputTokens),
    outputTokens: tokens(bill.outputTokens, extra.outputTokens),
    costUsd: bill.costUsd === null ? null : bill.costUsd + (extra.costUsd ?? 0),
    savedUsd: addSaving(bill.savedUsd, extra.savedUsd),
  };
}

export const DAMAGED = {
  kind: 'unreadable',
  message: "the answer's line in the batch's results is not valid UTF-8",
} as const;

export function asDamaged({ usage, model }: Extract<Outcome, { outcome: 'answered' }>): Outcome {
  const failure = failed('provider_error', DAMAGED.message, 200);
  return { ...failure, billed: true, askAgain: true, usage, model };
}

export function errorOf(outcome: Outcome): RowError | undefined {
  if (outcome.outcome === 'answered') return undefined;
  if (outcome.outcome === 'failed') return outcome.error;
  if (outcome.outcome === 'fatal') return outcome.rowError;
  const { status = 429, raw = null } = outcome.outcome === 'transient' ? outcome : {};
  return { kind: 'provider_error', message: outcome.message, http_status: status, raw };
}

export function causeToPause({ outcome, entry }: Tried, rows: number): string {
  if (outcome.outcome === 'fatal') return outcome.message;
  const failures = rows === 1 ? 'its one row failed' : `${rows} of its rows failed alike`;
  return `A batch came back with no answer, and ${failures}, so the job or the provider seems to be at fault. It said: ${entry.error?.message}`;
}
