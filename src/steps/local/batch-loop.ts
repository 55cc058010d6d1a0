import { readBatchesOfOutput } from '../../batch/records.ts';
import { sleep } from '../../clock.ts';
import { readManifest } from '../../output/manifest.ts';
import type { Context } from '../../worker/context.ts';
import { batch, waitAfter } from '../batch/batch.ts';
import { cancelEach } from '../batch/cancel-each.ts';
import { stopWatching } from '../batch/watch.ts';
import { type BatchProgress, readBatchProgress, readBatchState } from '../batch-state.ts';
import type { RunRequest } from '../request.ts';
import { addRunNote } from '../run-note.ts';

/** After this many waits, about ten seconds, the user is told what to expect. */
const WAITS_BEFORE_HINT = 5;
const RUNNING_HINT = 'A batch can take a day. It goes on if you stop, and the same command collects it.';
const STOPPING_HINT = 'Waiting for the provider to stop a batch, which can take ten minutes.';

/** Loops the batch step, as the state machine does. False if the run paused or was interrupted first. */
export async function fillLedger(
  context: Context,
  request: RunRequest,
  onProgress: (progress: BatchProgress) => void,
): Promise<boolean> {
  const { objects, clock, signal } = context;
  if (context.job.distill) onProgress({ answered: 0, detail: 'sampling rows for the classifier' });
  else if (context.job.mode === 'batch') onProgress({ answered: 0, detail: 'submitting' });
  for (let waits = 0; !signal?.aborted; ) {
    const result = await batch(context, request, waits);
    if (result.status === 'done' || result.status === 'paused') return result.status === 'done';
    const progress = await readBatchProgress(objects, request);
    if (progress) onProgress(progress);
    if (result.status !== 'wait') {
      waits = 0;
      continue;
    }
    if (waits++ === WAITS_BEFORE_HINT) context.warn(progress?.isCancelling ? STOPPING_HINT : RUNNING_HINT);
    await sleep(clock, result.seconds * 1000, signal);
  }
  if ((await readBatchState(objects, request))?.earlier?.length) {
    await addRunNote(context, request, "An earlier run's batches are still pending. The next run deals with them.");
  }
  await stopWatching(context, request);
  return false;
}

/** Cancels an output's pending batches, and waits to record the rows that they had finished. */
export async function cancelOutput(context: Context, out: string): Promise<{ cancelled: number; stopping: number }> {
  const { objects, clock, signal } = context;
  const records = await readBatchesOfOutput(context, { out, outputId: (await readManifest(objects, out)).id });
  const names = records.map(({ name }) => name);
  let stopping = names;
  for (let waits = 0; stopping.length > 0 && !signal?.aborted; waits++) {
    stopping = await cancelEach(context, stopping);
    if (waits === WAITS_BEFORE_HINT) context.warn(STOPPING_HINT);
    if (stopping.length > 0) await sleep(clock, waitAfter(Math.min(waits, 12)).seconds * 1000, signal);
  }
  return { cancelled: names.length - stopping.length, stopping: stopping.length };
}
