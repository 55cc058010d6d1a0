import { BatchApiError } from './apis/client.ts';
import { checkBatch, closeBatch, isOpen } from './check.ts';
import type { BatchContext } from './open.ts';
import { type BatchRecord, changeRecord, readRecord } from './records.ts';

/** Asks the provider to stop a batch. Call it again until it returns true: the finished rows are then collected. */
export async function cancelBatch(context: BatchContext, open: BatchRecord): Promise<boolean> {
  const record = await changeRecord(context, open, { cancelledAt: open.cancelledAt ?? context.clock.now() });
  try {
    if (!isOpen(await checkBatch(context, record))) return true;
  } catch (error) {
    if (!(error instanceof BatchApiError) || error.kind === 'refused') throw error;
    if (error.isPassing) return false;
    context.warn(`The provider no longer has the batch ${record.id ?? record.name}, so its rows can be asked again.`);
    // Its bill will never be known, so the budget assumes the worst.
    await closeBatch(context, record, { paidUsd: record.worstUsd });
    return true;
  }

  const submitted = await readRecord(context.quota, record.name);
  if (!submitted?.id || submitted.isStopping) return false;
  try {
    await context.api.cancel(submitted.id);
    await changeRecord(context, submitted, { isStopping: true });
  } catch (error) {
    if (!(error instanceof BatchApiError)) throw error;
    // The provider also refuses to cancel a batch that has just ended. The next call collects that one.
    if (!error.isPassing) context.warn(`The batch ${submitted.id} could not be cancelled. ${error.message}`);
  }
  return false;
}
