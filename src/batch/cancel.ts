import { BatchApiError } from './apis/client.ts';
import { close, follow, isOpen } from './follow.ts';
import type { BatchContext } from './open.ts';
import { type BatchRecord, changeRecord, readRecord } from './records.ts';

/** Asks the provider to stop a batch, and collects what it had finished once it has. False until then. */
export async function cancel(context: BatchContext, open: BatchRecord): Promise<boolean> {
  const record = await changeRecord(context, open, { cancelledAt: open.cancelledAt ?? context.clock.now() });
  try {
    if (!isOpen(await follow(context, record))) return true;
  } catch (error) {
    if (!(error instanceof BatchApiError) || error.kind === 'refused') throw error;
    if (error.isPassing) return false;
    context.warn(`The provider no longer has the batch ${record.id ?? record.name}, so its rows can be asked again.`);
    // Its bill will never be known, so the budget assumes the worst.
    await close(context, record, { paidUsd: record.worstUsd });
    return true;
  }

  const submitted = await readRecord(context.quota, record.name);
  if (!submitted?.id || submitted.isStopping) return false;
  try {
    await context.api.cancel(submitted.id);
    await changeRecord(context, submitted, { isStopping: true });
  } catch (error) {
    if (!(error instanceof BatchApiError)) throw error;
    // A batch that has just ended refuses too, and the next look collects it.
    if (!error.isPassing) context.warn(`The batch ${submitted.id} could not be cancelled. ${error.message}`);
  }
  return false;
}
