import pMap from 'p-map';
import { BatchApiError } from '../../batch/apis/client.ts';
import { cancelBatch, cancelUnread } from '../../batch/cancel.ts';
import { checkBatch, isOpen } from '../../batch/check.ts';
import { asksTheSame } from '../../batch/open.ts';
import {
  BATCH_LIFE_MS,
  type BatchRecord,
  chargedRowsFile,
  closeRecord,
  readBatchesOfOutput,
  readRecord,
} from '../../batch/records.ts';
import { writeOff } from '../../batch/reservation.ts';
import { withJobOf } from '../../batch/stored-job.ts';
import type { Task } from '../../tasks/task.ts';
import type { Context } from '../../worker/context.ts';
import type { BatchState, EarlierBatch } from '../batch-state.ts';
import type { RunRequest } from '../request.ts';
import { addRunNote } from '../run-note.ts';
import type { Plan } from '../work-files.ts';
import { notesOn, type Settled } from './earlier-notes.ts';
import { hasUsedTime } from './poll.ts';
import { hashSources } from './rows.ts';
import { watchRuns } from './watch.ts';

/** After this many failed polls in a row, a batch counts as out of reach. The next run tries it again. */
const MAX_FAILED_POLLS = 5;
/** Three times as long as OpenAI says that it may take. */
const MAX_STOPPING_MS = 30 * 60_000;

export interface Step {
  readonly context: Context;
  readonly task: Task;
  readonly request: RunRequest;
  readonly plan: Plan;
  readonly state: BatchState;
  readonly startedAt: number;
}

/** The batches that earlier runs have left pending on this output, and what to do with each. */
export async function findEarlierBatches({ context, task, request, plan, state }: Step): Promise<EarlierBatch[]> {
  const records = await readBatchesOfOutput(context, { outputId: plan.outputId, out: request.out });
  if (records.length === 0) return [];
  state.hasOldBatches = records.some(({ jobKey }) => jobKey === undefined);
  const sourcesHash = await hashSources(context.objects, request);
  const watched = await watchRuns(
    context,
    request,
    records.map(({ run }) => run),
  );

  const actionFor = (record: BatchRecord): EarlierBatch['action'] | undefined => {
    if (context.job.mode !== 'batch' || !asksTheSame(context.job, task, record)) return 'cancel';
    // A plain resume collects its own batches as it would have without the break.
    if (record.run === plan.run) return (record.sourcesHash ?? sourcesHash) === sourcesHash ? undefined : 'collect';
    return watched.includes(record.run) ? 'collect' : undefined;
  };
  return records.flatMap((record) => {
    const action = actionFor(record);
    return action ? [{ name: record.name, run: record.run, action, failedPolls: 0 }] : [];
  });
}

/**
 * Polls each earlier batch that is to be cancelled, or each that is to be collected. One that has ended is counted in
 * the budget, told of in the run's notes and taken off the list. So is one that is out of reach, at its worst case.
 * Returns how many are left.
 */
export async function settleEarlierBatches(step: Step, action: EarlierBatch['action']): Promise<number> {
  const { context, request, state } = step;
  const due = (state.earlier ?? []).filter((batch) => batch.action === action);
  const settled: Settled[] = [];
  const settleOne = async (batch: EarlierBatch): Promise<void> => {
    if (settled.length > 0 && hasUsedTime(step, 0.5)) return;
    const record = await readRecord(context.quota, batch.name);
    const result = record && (await settle(step, batch, record));
    if (result === 'pending') return;
    if (result) settled.push(result);
    state.earlier = state.earlier?.filter((other) => other !== batch);
  };
  await pMap(due, settleOne, { concurrency: 1 });
  for (const note of notesOn(settled)) await addRunNote(context, request, note);
  return due.filter((batch) => state.earlier?.includes(batch)).length;
}

/** Undefined where there is nothing new to tell. */
async function settle(step: Step, batch: EarlierBatch, record: BatchRecord): Promise<Settled | 'pending' | undefined> {
  const { context, task, state } = step;
  const latest = async (): Promise<BatchRecord> => (await readRecord(context.quota, record.name)) ?? record;
  const now = context.clock.now();
  if (record.stage === 'closed') return { fate: 'recorded', record };
  if (now >= record.createdAt + BATCH_LIFE_MS) {
    // Its reservation has lapsed by now, which counted the worst case as spent.
    await context.objects.remove([chargedRowsFile(record)]);
    await closeRecord(context, record);
    return record.isWrittenOff || record.stage === 'collected' ? undefined : { fate: 'too_old', record };
  }

  let reason: string;
  try {
    const result = await withJobOf(context, task, record, async (batches, isReadable) => {
      if (!isReadable && record.answered !== undefined) return undefined;
      if (!isReadable) return (await cancelUnread(batches, record)) ? 'unread' : 'pending';
      // A batch that is found by time and size may be someone else's, so it is left to run. Its results will tell.
      if (!batches.api.keepsNames && (record.isGuessed || !record.id)) batch.action = 'collect';
      if (batch.action === 'cancel') return (await cancelBatch(batches, record)) ? 'recorded' : 'pending';
      return isOpen(await checkBatch(batches, record)) ? 'pending' : 'recorded';
    });
    batch.failedPolls = 0;
    if (result !== 'pending') return result && { fate: result, record: await latest() };
    const isStuck = batch.action === 'cancel' && now - state.startedAt > MAX_STOPPING_MS && !context.signal?.aborted;
    if (!isStuck) return 'pending';
    reason = 'The provider has not stopped it in half an hour.';
  } catch (error) {
    if (!(error instanceof BatchApiError)) throw error;
    if (error.isPassing && !record.isWrittenOff && ++batch.failedPolls < MAX_FAILED_POLLS) return 'pending';
    reason = error.message;
  }
  const left = await latest();
  // Only its files could not be deleted.
  if (left.stage === 'collected') return { fate: 'recorded', record: left };
  await writeOff(context, left, left.worstUsd);
  return { fate: 'out_of_reach', record: left, reason };
}
