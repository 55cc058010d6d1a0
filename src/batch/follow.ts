import type { BatchStatus } from './apis/api.ts';
import { BatchApiError } from './apis/client.ts';
import { collect } from './collect.ts';
import { settleFunds } from './funds.ts';
import type { BatchContext } from './open.ts';
import { type BatchRecord, changeRecord, closeRecord, ownerOf, payersFile, readRecord } from './records.ts';
import { endTurn, idsOfOtherBatches } from './turn.ts';

/** How long after its create has ended a batch may still be missing from the provider's list. */
const LISTING_LAG_MS = 30_000;

export interface News {
  /** `never_made` and `queue_full` did not run at all. */
  state: 'unconfirmed' | 'never_made' | Exclude<BatchStatus['state'], 'failed'>;
  answered: number;
  /** Why the run should pause. */
  cause?: string;
}

export function isOpen({ state }: News): boolean {
  return state === 'unconfirmed' || state === 'validating' || state === 'running';
}

/** Takes a batch as far as it can go now. Any run of the same identity may, and repeating it is harmless. */
export async function follow(context: BatchContext, record: BatchRecord): Promise<News> {
  try {
    if (record.stage === 'intended') return await followIntent(context, record);
    if (record.stage === 'submitted') return await followBatch(context, record);
    await close(context, record);
  } catch (error) {
    if (!(error instanceof BatchApiError && error.kind === 'missing')) throw error;
    // Another run may have collected the batch, and deleted its files, meanwhile.
    if ((await readRecord(context.quota, record.name))?.stage === record.stage) throw error;
  }
  return { state: 'ended', answered: 0 };
}

export async function confirm(context: BatchContext, record: BatchRecord, id: string): Promise<BatchRecord> {
  await endTurn(context, record.name, id);
  return changeRecord(context, record, { stage: 'submitted', id });
}

/** Gives back the batch's budget, keys and files. Its results must be in the ledger by now. */
export async function close(
  context: BatchContext,
  open: BatchRecord,
  results: Pick<BatchRecord, 'paidUsd' | 'resultFiles'> = {},
): Promise<void> {
  const record = open.stage === 'closed' ? open : await changeRecord(context, open, { stage: 'collected', ...results });
  if (record.stage !== 'collected') return;
  await endTurn(context, record.name);
  await settleFunds(context, record);
  await context.ledger.lease(ownerOf(record.name), 0, false);
  for (const file of [record.file ?? [], record.resultFiles ?? []].flat()) await removeFile(context, file);
  await context.objects.remove([payersFile(record)]);
  await closeRecord(context, record);
}

async function followIntent(context: BatchContext, record: BatchRecord): Promise<News> {
  const askedAt = context.clock.now();
  const candidates = await context.api.find(record);
  const taken = new Set([...(record.wrongIds ?? []), ...(await idsOfOtherBatches(context, record.name))]);
  const id = candidates.find((candidate) => !taken.has(candidate));
  if (id) return follow(context, await confirm(context, record, id));
  if (askedAt < record.answerBy + LISTING_LAG_MS) return { state: 'unconfirmed', answered: 0 };
  await close(context, record);
  return { state: 'never_made', answered: 0 };
}

async function followBatch(context: BatchContext, record: BatchRecord): Promise<News> {
  const id = record.id as string;
  const { state, answered, resultFiles, problem } = await context.api.status(id);
  if (state === 'validating' || state === 'running') return { state, answered };

  const harvest = await collect(context, record, resultFiles);
  if (harvest === 'interrupted') return { state: 'running', answered };
  if (harvest === 'foreign') {
    const wrongIds = [...(record.wrongIds ?? []), id];
    return follow(context, await changeRecord(context, record, { stage: 'intended', id: undefined, wrongIds }));
  }
  await close(context, record, { paidUsd: harvest.paidUsd, resultFiles });
  if (state !== 'failed') return { state, answered: harvest.settled, cause: harvest.cause };
  const said = context.task.variables.scrub(problem ?? 'it gave no reason');
  return {
    state: 'ended',
    answered: harvest.settled,
    cause: `The provider failed the batch ${id} as a whole: ${said}`,
  };
}

/** A passing failure is thrown, so that the next look at the batch tries again. */
async function removeFile({ api, warn }: BatchContext, file: string): Promise<void> {
  try {
    await api.remove?.(file);
  } catch (error) {
    if (!(error instanceof BatchApiError) || error.isPassing) throw error;
    if (error.kind === 'refused') warn(`The batch file ${file} could not be deleted. ${error.message}`);
  }
}
