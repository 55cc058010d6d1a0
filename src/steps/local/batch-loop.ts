import { openBatchNames } from '../../batch/records.ts';
import { sleep } from '../../clock.ts';
import { readManifest } from '../../output/manifest.ts';
import type { Context } from '../../worker/context.ts';
import { batch, cancelEach, waitAfter } from '../batch/batch.ts';
import { type BatchProgress, readBatchProgress } from '../batch-state.ts';
import type { RunRequest } from '../request.ts';

/** After this many waits, about ten seconds, the user is told what to expect. */
const WAITS_BEFORE_HINT = 5;

/** Loops the batch step, as the state machine does. False if the run paused or was interrupted first. */
export async function fillLedger(
  context: Context,
  request: RunRequest,
  onProgress: (progress: BatchProgress) => void,
): Promise<boolean> {
  const { objects, clock, signal } = context;
  onProgress({ answered: 0, detail: 'submitting' });
  for (let waits = 0; !signal?.aborted; waits++) {
    const result = await batch(context, request, waits);
    if (result.status === 'done' || result.status === 'paused') return result.status === 'done';
    const progress = await readBatchProgress(objects, request);
    if (progress) onProgress(progress);
    if (waits === WAITS_BEFORE_HINT)
      context.warn('A batch can take a day. It goes on if you stop, and the same command collects it.');
    if (result.status === 'wait') await sleep(clock, result.seconds * 1000, signal);
  }
  return false;
}

/** Cancels an output's pending batches, and waits to record the rows that they had finished. */
export async function cancelOutput(context: Context, out: string): Promise<{ cancelled: number; stopping: number }> {
  const { objects, quota, clock, signal } = context;
  const names = await openBatchNames(quota, (await readManifest(objects, out)).id);
  let stopping = names;
  for (let waits = 0; stopping.length > 0 && !signal?.aborted; waits++) {
    stopping = await cancelEach(context, stopping);
    if (waits === WAITS_BEFORE_HINT) context.warn('Waiting for the provider to stop, which can take ten minutes.');
    if (stopping.length > 0) await sleep(clock, waitAfter(Math.min(waits, 12)).seconds * 1000, signal);
  }
  return { cancelled: names.length - stopping.length, stopping: stopping.length };
}
