import type { BatchApiError } from '../../batch/apis/client.ts';
import type { BatchCheck } from '../../batch/check.ts';
import type { BatchContext } from '../../batch/open.ts';
import type { Context } from '../../worker/context.ts';
import type { BatchState } from '../batch-state.ts';
import type { ChunkPointer, RunRequest } from '../request.ts';
import type { Plan } from '../work-files.ts';

const FULL_LIMIT_MS = 86_400_000;
const FAILING_LIMIT_MS = 3_600_000;
const MIN_FAILED_POLLS = 4;

/** One call of the batch step: it collects the batches that have ended, then submits what there is room for. */
export interface Poll {
  readonly context: BatchContext;
  readonly request: RunRequest;
  readonly plan: Plan;
  readonly pointers: ChunkPointer[];
  readonly state: BatchState;
  readonly startedAt: number;
  /** The batches that the run is waiting for, by name. */
  readonly open: Map<string, BatchCheck & { rows: number }>;
  anyEnded: boolean;
  /** The latest request that failed and is worth another try. */
  failure?: BatchApiError;
}

/** `more` asks to be called again at once, and `wait` after a while. */
export type PollResult = 'done' | 'more' | 'wait' | { pause: string };

/** Whether this share of the time to the deadline is gone, or the step has been asked to return. */
export function hasUsedTime({ context, startedAt }: { context: Context; startedAt: number }, share: number): boolean {
  const { clock, deadline = Infinity, signal } = context;
  return signal?.aborted === true || clock.now() - startedAt >= share * (deadline - startedAt);
}

export function openIn({ open }: Poll, state: BatchCheck['state']): { rows: number }[] {
  return [...open.values()].filter((batch) => batch.state === state);
}

/** Call it when the provider's queue has refused a batch of this many rows. Returns a cause if the run should pause. */
export function noteFullQueue({ context, state, open, startedAt }: Poll, rows: number): string | undefined {
  state.fullSince ??= startedAt;
  if (open.size > 0) return undefined;
  // With none of this run's batches in the queue, it may be the batch itself that is too large for it.
  state.maxRows = Math.max(context.api.limits.minRows, Math.ceil(rows / 2));
  if (startedAt - state.fullSince < FULL_LIMIT_MS) return undefined;
  return "The provider's batch queue has been full for a day. Check the account's other batches and its limits.";
}

/** Call it at the end of each poll. Returns a cause if the run should pause. */
export function noteFailures(poll: Poll): string | undefined {
  const { state, failure, startedAt } = poll;
  // A create that failed is not over until it is known what became of it.
  if (!failure && openIn(poll, 'unconfirmed').length === 0) state.failing = undefined;
  if (!failure) return undefined;
  const { since = startedAt, polls = 0 } = state.failing ?? {};
  state.failing = { since, polls: polls + 1 };
  // Counted in polls as well as in time, since a laptop that wakes has been failing all night.
  if (polls < MIN_FAILED_POLLS || (state.isProven && startedAt - since < FAILING_LIMIT_MS)) return undefined;
  return `The Batch API keeps failing (${failure.message}). Check its address and that it is up.`;
}
