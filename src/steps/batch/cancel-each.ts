import { BatchApiError } from '../../batch/apis/client.ts';
import { cancelBatch, cancelUnread } from '../../batch/cancel.ts';
import { closeBatch } from '../../batch/check.ts';
import type { BatchContext } from '../../batch/open.ts';
import { type BatchRecord, readRecord } from '../../batch/records.ts';
import { writeOff } from '../../batch/reservation.ts';
import { withJobOf } from '../../batch/stored-job.ts';
import { EnvironmentError } from '../../errors.ts';
import { type Context, withTask } from '../../worker/context.ts';
import { notesOn } from './earlier-notes.ts';

/**
 * Cancels batches at the user's request, whichever version of the job submitted them. Returns the names of those that
 * have not stopped yet. If one is out of reach, it throws once all the others have stopped.
 */
export async function cancelEach(context: Context, names: string[]): Promise<string[]> {
  if (names.length === 0) return [];
  return withTask(context, async (task) => {
    const stopping: string[] = [];
    const refusals = new Map<string, string>();
    for (const name of names) {
      const record = await readRecord(context.quota, name);
      if (!record) continue;
      try {
        const hasStopped = await withJobOf(context, task, record, (batches, isReadable) =>
          isReadable ? cancelOrGiveUp(batches, record) : cancelAndWarn(batches, record),
        );
        if (!hasStopped) stopping.push(name);
      } catch (error) {
        if (!(error instanceof BatchApiError)) throw error;
        if (error.isPassing) stopping.push(name);
        else {
          await writeOff(context, record, record.worstUsd);
          refusals.set(name, `The batch ${record.id ?? name} could not be cancelled. ${error.message}`);
        }
      }
    }
    if (stopping.length > 0) return [...stopping, ...refusals.keys()];
    if (refusals.size > 0) throw new EnvironmentError([...refusals.values()].join('\n'));
    return [];
  });
}

/** Only the user gives up a batch that the provider does not know. A run cannot tell it from a key of another account. */
async function cancelOrGiveUp(context: BatchContext, record: BatchRecord): Promise<boolean> {
  try {
    return await cancelBatch(context, record);
  } catch (error) {
    if (!(error instanceof BatchApiError && error.kind === 'missing')) throw error;
    context.warn(`The provider no longer has the batch ${record.id ?? record.name}, so its rows can be asked again.`);
    // Its bill will never be known, so the budget assumes the worst.
    await closeBatch(context, record, { paidUsd: record.worstUsd });
    return true;
  }
}

async function cancelAndWarn(context: BatchContext, record: BatchRecord): Promise<boolean> {
  if (!(await cancelUnread(context, record))) return false;
  const stopped = (await readRecord(context.quota, record.name)) ?? record;
  for (const note of notesOn([{ fate: 'unread', record: stopped }])) context.warn(note);
  return true;
}
