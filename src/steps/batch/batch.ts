import { BatchApiError } from '../../batch/apis/client.ts';
import { cancelBatch } from '../../batch/cancel.ts';
import { openBatches } from '../../batch/open.ts';
import { openBatchNames, readRecord } from '../../batch/records.ts';
import { EnvironmentError, InvalidInputError } from '../../errors.ts';
import { readDocument } from '../../stores/documents.ts';
import { type Context, withTask } from '../../worker/context.ts';
import { batchStateFile, newState, readBatchState, writeBatchState } from '../batch-state.ts';
import type { RunRequest, StepResult } from '../request.ts';
import { addRunNote, pauseRun, readRunNote } from '../run-note.ts';
import { type Plan, planFile, readChunkList, readPlan } from '../work-files.ts';
import { collectEnded } from './collect-ended.ts';
import { fillQueue } from './fill-queue.ts';
import { noteFailures, type Poll, type PollResult } from './poll.ts';

/** Caps the wait at about a minute while the API fails, so that a run pauses after many tries and not six unlucky ones. */
const WAITS_WHILE_FAILING = 16;

/** Grows from a second to ten minutes, which is 144 polls a day. */
export function waitAfter(waits: number): StepResult & { status: 'wait' } {
  return { status: 'wait', seconds: Math.min(600, Math.round(1.3 ** waits)) };
}

/**
 * The step between `split` and the map in batch mode. It fills the ledger through the provider's Batch API, so that
 * the map only writes parts. `waits` counts how often in a row it has returned `wait`. Repeating it is harmless.
 */
export async function batch(context: Context, request: RunRequest, waits: number): Promise<StepResult> {
  const { objects, quota, clock } = context;
  if ((await readRunNote(quota, request)).pause !== undefined) return { status: 'paused' };
  const [plan, pointers] = await Promise.all([readPlan(objects, request), readChunkList(objects, request)]);

  return withTask(context, async (task) => {
    const batches = await openBatches(context, task);
    const { minRows, maxRows } = batches.api.limits;
    const startedAt = clock.now();
    const state = (await readBatchState(objects, request)) ?? newState(startedAt, maxRows);
    if (state.way) batches.task.codec.format?.resume(state.way);
    const result = await advance({
      context: batches,
      request,
      plan,
      pointers,
      state,
      startedAt,
      open: new Map(),
      anyEnded: false,
    });

    if (result === 'done') {
      const { leftoverRows } = state.pass;
      const note = `${leftoverRows} rows were called in sync mode, at its price, as a batch needs at least ${minRows}.`;
      if (leftoverRows > 0) await addRunNote(quota, request, note);
      await objects.remove([batchStateFile(request)]);
      return { status: 'done' };
    }
    await writeBatchState(objects, request, state);
    if (result === 'more') return { status: 'more' };
    if (result === 'wait') return waitAfter(state.failing ? Math.min(waits, WAITS_WHILE_FAILING) : waits);
    await pauseRun(quota, request, result.pause);
    return { status: 'paused' };
  });
}

async function advance(poll: Poll): Promise<PollResult> {
  let result: PollResult = 'wait';
  try {
    result = (await collectEnded(poll)) ?? (await fillQueue(poll));
  } catch (error) {
    if (!(error instanceof BatchApiError)) throw error;
    if (error.kind === 'refused') return { pause: error.message };
    if (error.kind === 'missing') return { pause: `${error.message} Check that model and baseUrl have a Batch API.` };
    poll.failure = error;
  }
  const open = [...poll.open.values()];
  const sum = (field: 'rows' | 'answered'): number => open.reduce((total, batch) => total + batch[field], 0);
  poll.state.open = { batches: open.length, rows: sum('rows'), answered: sum('answered') };
  const pause = noteFailures(poll);
  return pause && result === 'wait' ? { pause } : result;
}

/** A step like `batch`, which cancels the run's pending batches and is done once their finished rows are recorded. */
export async function cancelBatches(context: Context, request: RunRequest, waits = 0): Promise<StepResult> {
  const plan = await readDocument<Plan>(context.objects, planFile(request));
  const names = plan ? await openBatchNames(context.quota, plan.outputId, plan.run) : [];
  return (await cancelEach(context, names)).length === 0 ? { status: 'done' } : waitAfter(waits);
}

/** Returns the names of those that have not stopped yet. */
export function cancelEach(context: Context, names: string[]): Promise<string[]> {
  return withTask(context, async (task) => {
    const batches = await openBatches(context, task);
    const stopping: string[] = [];
    let strays = 0;
    for (const name of names) {
      const record = await readRecord(context.quota, name);
      if (record?.identity !== batches.identity) strays++;
      else if (!(await cancelBatch(batches, record).catch(explain))) stopping.push(name);
    }
    if (strays > 0)
      throw new InvalidInputError(
        `${strays} of the pending batches were submitted with another model, endpoint, schema, maxTokens or params. Cancel them with that version of the job.`,
      );
    return stopping;
  });
}

function explain(error: unknown): never {
  throw error instanceof BatchApiError
    ? new EnvironmentError(`The batches could not be cancelled. ${error.message}`)
    : error;
}
