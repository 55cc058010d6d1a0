import { BatchApiError } from './apis/client.ts';
import { checkBatch, isOpen } from './check.ts';
import type { BatchContext } from './open.ts';
import { type BatchRecord, changeRecord, readRecord, worstOfRows } from './records.ts';
import { writeOff } from './reservation.ts';

/** Asks the provider to stop a batch. Call it again until it returns true: the finished rows are then collected. */
export async function cancelBatch(context: BatchContext, open: BatchRecord): Promise<boolean> {
  const record = await changeRecord(context, open, { cancelledAt: open.cancelledAt ?? context.clock.now() });
  if (!isOpen(await checkBatch(context, record))) return true;
  // Read again, since the check may have found the id of a batch whose create got no reply.
  await requestStop(context, (await readRecord(context.quota, record.name)) ?? record);
  return false;
}

/**
 * Like `cancelBatch`, for a batch whose results this job cannot read. The rows that it had finished are counted at their
 * worst case, and stay with the provider for the job that can.
 */
export async function cancelUnread(context: BatchContext, record: BatchRecord): Promise<boolean> {
  if (!record.id) throw new BatchApiError('refused', 'Only the job that submitted it can search for it.');
  const { state, answered } = await context.api.status(record.id);
  if (state === 'validating' || state === 'running') {
    await requestStop(context, record);
    return false;
  }
  await writeOff(context, record, worstOfRows(record, answered));
  await changeRecord(context, record, { answered });
  return true;
}

async function requestStop(context: BatchContext, record: BatchRecord): Promise<void> {
  if (!record.id || record.isStopping) return;
  try {
    await context.api.cancel(record.id);
    await changeRecord(context, record, { isStopping: true });
  } catch (error) {
    if (!(error instanceof BatchApiError) || error.isPassing) throw error;
    // The provider also refuses to cancel a batch that has just ended. The next call collects that one.
    context.warn(`The batch ${record.id} could not be cancelled. ${error.message}`);
  }
}
