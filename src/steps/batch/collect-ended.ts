import { BatchApiError } from '../../batch/apis/client.ts';
import { type BatchCheck, checkBatch, isOpen } from '../../batch/check.ts';
import { canRead } from '../../batch/open.ts';
import { type BatchRecord, batchesOfRun, readRecord } from '../../batch/records.ts';
import type { BatchState, Pass, Position } from '../batch-state.ts';
import { addRunNote, readRunNote } from '../run-note.ts';
import { hasUsedTime, noteFullQueue, openIn, type Poll, type PollResult } from './poll.ts';

/** Checks each batch that the run is waiting for, and collects those that have ended. */
export async function collectEnded(poll: Poll): Promise<PollResult | undefined> {
  const { context, plan, state } = poll;
  const own = await batchesOfRun(context.quota, plan.outputId, plan.run);
  let pause: string | undefined;
  let refusedRows = 0;
  for (const name of new Set([...own, ...Object.keys(state.origins), ...state.awaited])) {
    if (poll.anyEnded && hasUsedTime(poll, 0.5)) return pause ? { pause } : 'more';
    const record = await readRecord(context.quota, name);
    if (record && canRead(context.task, record)) {
      const check = await checkOne(poll, record);
      if (isOpen(check)) {
        poll.open.set(name, { ...check, rows: record.rows });
        continue;
      }
      if (check.state === 'ended') poll.anyEnded = true;
      else rewind(state.pass, state.origins[name]);
      if (check.state === 'queue_full') refusedRows = Math.max(refusedRows, record.rows);
      state.collectedRows += check.answered;
      // A batch that another run collected tells nothing of its rows, so it has the benefit of the doubt.
      if (check.state === 'ended') state.hasResults ||= check.reached !== 0;
      if (check.needsControl) askForControl(state);
      if (check.unread) await addRunNote(context, poll.request, unreadNote(record, check.unread));
      pause ??= await causeToPause(poll, record, check);
    }
    state.awaited = state.awaited.filter((other) => other !== name);
    delete state.origins[name];
  }

  // The provider's queue evidently holds this many rows, so a batch may be that large again.
  const runningRows = openIn(poll, 'running').reduce((sum, { rows }) => sum + rows, 0);
  state.maxRows = Math.max(state.maxRows, runningRows);
  if (poll.anyEnded) state.fullSince = undefined;
  if (refusedRows > 0) pause ??= noteFullQueue(poll, refusedRows);
  return pause ? { pause } : undefined;
}

/** One batch that cannot be reached does not hold up the others. */
async function checkOne(poll: Poll, record: BatchRecord): Promise<BatchCheck> {
  const { format } = poll.context.task.codec;
  const way = format?.way.name;
  try {
    const check = await checkBatch(poll.context, record);
    poll.state.isProven = true;
    return check;
  } catch (error) {
    if (!(error instanceof BatchApiError) || error.kind === 'refused') throw error;
    if (error.kind === 'missing') {
      const remedy =
        "If the key is another account's, restore it. If the batch is lost, cancel it to ask its rows again.";
      throw new BatchApiError(
        'refused',
        `The batch ${record.id ?? record.name} cannot be found (${error.message}). ${remedy}`,
      );
    }
    poll.failure = error;
    return { state: 'unconfirmed', answered: 0 };
  } finally {
    if (format?.way.name !== way) {
      poll.state.way = format?.way.name;
      // A pass that asked in a rejected way uses up no attempt.
      poll.state.passes--;
    }
  }
}

async function causeToPause(
  { context, request, state }: Poll,
  record: BatchRecord,
  { cause }: BatchCheck,
): Promise<string | undefined> {
  if ((record.cancelledAt ?? 0) > state.startedAt)
    return 'Its batches were cancelled. The rows that they had finished are kept.';
  if (cause === undefined || record.request === request.id) return cause;
  // The batch is from a command that has paused already. The user has dealt with that cause, so it must not pause again.
  return (await readRunNote(context.quota, { id: record.request })).pause === undefined ? cause : undefined;
}

/** Moves the pass back to the first row of a batch that never ran, so that its rows use up no attempt. */
function rewind(pass: Pass, origin: Position | undefined): void {
  if (!origin) return;
  const [chunk, row] = pass.position ?? [Infinity, 0];
  if (origin[0] < chunk || (origin[0] === chunk && origin[1] < row)) pass.position = origin;
}

function askForControl(state: BatchState): void {
  // The pass that gets the evidence uses up no attempt.
  if (!state.sendsControl) state.passes--;
  state.sendsControl = true;
}

function unreadNote({ id, name }: BatchRecord, rows: number): string {
  return `The provider reports ${rows} more answered rows in the batch ${id ?? name} than its results held. They were asked again, and the budget counts their worst case.`;
}
