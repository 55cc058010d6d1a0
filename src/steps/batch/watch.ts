import type { Context } from '../../worker/context.ts';
import type { RunRequest } from '../request.ts';

// Many runs can write to one output at once, as uploads on AWS do. The command or execution that polls a run's batches
// holds a claim in the ledger that says so. Others leave those batches alone, and take them over once it has gone.

/** Longer than the longest wait between two polls. */
const WATCH_LEASE_MS = 15 * 60_000;

const watcherOf = (request: RunRequest): string => `batch:watcher-${request.id}`;

/** Makes this request the watcher of those runs that have none. Returns the runs that it now watches. */
export async function watchRuns({ ledger, clock }: Context, request: RunRequest, runs: string[]): Promise<string[]> {
  const distinct = [...new Set(runs)];
  await ledger.lease(watcherOf(request), clock.now() + WATCH_LEASE_MS, true);
  const keys = distinct.map((run) => `watch:${run}`);
  const claims = await ledger.claim(keys, watcherOf(request), clock.now());
  return distinct.filter((_, index) => claims[index]?.state === 'claimed');
}

export function stopWatching({ ledger }: Context, request: RunRequest): Promise<void> {
  return ledger.lease(watcherOf(request), 0, true);
}
