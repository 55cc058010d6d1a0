import { addRunSpend } from '../budget/batch-spend.ts';
import type { BatchStatus } from './apis/api.ts';
import { BatchApiError } from './apis/client.ts';
import { collect } from './collect.ts';
import type { Collected } from './collector.ts';
import { idsOfOtherBatches, releaseCreateLock } from './create-lock.ts';
import type { BatchContext } from './open.ts';
import { type BatchRecord, changeRecord, chargedRowsFile, closeRecord, ownerOf, readRecord } from './records.ts';
import { settleBudget } from './reservation.ts';

/** How long after its create has ended a batch may still be missing from the provider's list. */
const LISTING_LAG_MS = 30_000;

/** What one check of a batch found. */
export interface BatchCheck extends Partial<Pick<Collected, 'reached' | 'unread' | 'needsControl' | 'cause'>> {
  /** `unconfirmed`: its create got no reply, and it has not been found yet. `never_made` and `queue_full` did not run. */
  state: 'unconfirmed' | 'never_made' | Exclude<BatchStatus['state'], 'failed'>;
  answered: number;
}

export function isOpen({ state }: BatchCheck): boolean {
  return state === 'unconfirmed' || state === 'validating' || state === 'running';
}

/**
 * Asks the provider about a batch, and moves its record on: finds it if its create got no reply, and collects and
 * closes it if it has ended. Any run that can read the batch may do this, and repeating it is harmless.
 */
export async function checkBatch(context: BatchContext, record: BatchRecord): Promise<BatchCheck> {
  try {
    if (record.stage === 'intended') return await findUnconfirmed(context, record);
    if (record.stage === 'submitted') return await collectIfEnded(context, record);
    await closeBatch(context, record);
  } catch (error) {
    if (!(error instanceof BatchApiError && error.kind === 'missing')) throw error;
    // Another run may have collected the batch, and deleted its files, meanwhile.
    if ((await readRecord(context.quota, record.name))?.stage === record.stage) throw error;
  }
  return { state: 'ended', answered: 0 };
}

export async function confirmCreate(
  context: BatchContext,
  record: BatchRecord,
  id: string,
  isGuessed = false,
): Promise<BatchRecord> {
  await releaseCreateLock(context, record.name, id);
  return changeRecord(context, record, { stage: 'submitted', id, isGuessed });
}

/** Settles the batch's budget, releases its claims and deletes its files. Its results must be in the ledger by now. */
export async function closeBatch(
  context: BatchContext,
  open: BatchRecord,
  results: Pick<BatchRecord, 'paidUsd' | 'spend' | 'answered' | 'resultFiles'> = {},
): Promise<void> {
  const record = open.stage === 'closed' ? open : await changeRecord(context, open, { stage: 'collected', ...results });
  if (record.stage !== 'collected') return;
  await releaseCreateLock(context, record.name);
  await settleBudget(context, record);
  if (record.spend) await addRunSpend(context, record, 'batches', record.spend);
  await context.ledger.lease(ownerOf(record.name), 0, false);
  for (const file of [record.file ?? [], record.resultFiles ?? []].flat()) await removeFile(context, file);
  await context.objects.remove([chargedRowsFile(record)]);
  await closeRecord(context, record);
}

async function findUnconfirmed(context: BatchContext, record: BatchRecord): Promise<BatchCheck> {
  const askedAt = context.clock.now();
  const candidates = await context.api.find(record);
  const taken = new Set([...(record.wrongIds ?? []), ...(await idsOfOtherBatches(context, record.name))]);
  const id = candidates.find((candidate) => !taken.has(candidate));
  if (id) return checkBatch(context, await confirmCreate(context, record, id, !context.api.keepsNames));
  if (askedAt < record.answerBy + LISTING_LAG_MS) return { state: 'unconfirmed', answered: 0 };
  await closeBatch(context, record);
  return { state: 'never_made', answered: 0 };
}

async function collectIfEnded(context: BatchContext, record: BatchRecord): Promise<BatchCheck> {
  const id = record.id as string;
  const status = await context.api.status(id);
  const { state, answered, resultFiles, problem } = status;
  if (state === 'validating' || state === 'running') return { state, answered };

  const collected = await collect(context, record, status);
  if (collected === 'foreign') {
    const wrongIds = [...(record.wrongIds ?? []), id];
    return checkBatch(context, await changeRecord(context, record, { stage: 'intended', id: undefined, wrongIds }));
  }
  if (collected === 'incomplete' || collected === 'unreadable') {
    await changeRecord(context, record, { incompleteReads: (record.incompleteReads ?? 0) + 1 });
  }
  if (collected === 'unreadable') {
    throw new BatchApiError(
      'refused',
      `The results of the batch ${id} keep arriving cut off or unreadable. Check any proxy in between. The next run downloads them again, and buys the answers that are missing even then.`,
    );
  }
  if (typeof collected === 'string') return { state: 'running', answered };

  const { paidUsd, spend, reached, settled, unread, needsControl } = collected;
  // Files with answers that could not be read are left for the user to look at.
  await closeBatch(context, record, { paidUsd, spend, answered: settled, resultFiles: unread > 0 ? [] : resultFiles });
  const check = {
    state: state === 'failed' ? 'ended' : state,
    answered: settled,
    reached,
    unread,
    needsControl,
  } as const;
  if (state === 'failed') {
    const said = context.task.variables.scrub(problem ?? 'it gave no reason');
    return { ...check, cause: `The provider failed the batch ${id} as a whole: ${said}` };
  }
  return { ...check, cause: collected.cause };
}

/** A passing failure is thrown, so that the next check of the batch tries again. */
async function removeFile({ api, warn }: BatchContext, file: string): Promise<void> {
  try {
    await api.remove(file);
  } catch (error) {
    if (!(error instanceof BatchApiError) || error.isPassing) throw error;
    if (error.kind === 'refused') warn(`The batch file ${file} could not be deleted. ${error.message}`);
  }
}
