import { writeDocument } from '../stores/documents.ts';
import { sendingMs } from './apis/api.ts';
import { BatchApiError } from './apis/client.ts';
import type { Draft } from './draft.ts';
import { close, confirm } from './follow.ts';
import { holdFunds } from './funds.ts';
import type { BatchContext } from './open.ts';
import {
  addRecord,
  BATCH_LIFE_MS,
  type BatchRecord,
  changeRecord,
  type Payers,
  payersFile,
  type Sponsor,
} from './records.ts';
import { takeTurn } from './turn.ts';

const CREATE_TIMEOUT_MS = 60_000;

/**
 * Turns a draft into a batch. The record, the budget and the claims are all made to last before the create is sent,
 * so a crash at any point leaves either no batch or one that will be found.
 *
 * - `full`: the provider's queue has no room.
 * - `preempted`: another run has taken the turn or the money.
 * - An error: the create got no clear answer, and `follow` will find out what became of it.
 */
export async function submit(
  context: BatchContext,
  sponsor: Sponsor,
  draft: Draft,
): Promise<'submitted' | 'full' | 'preempted' | BatchApiError> {
  const { api, objects, clock, identity } = context;
  const { name, lines, scanned, worstUsd } = draft;
  const file = await api.upload?.(name, lines);

  const createdAt = clock.now();
  const answerBy = createdAt + CREATE_TIMEOUT_MS + (api.upload ? 0 : sendingMs(draft.bytes));
  const record: BatchRecord = {
    format: 1,
    stage: 'intended',
    name,
    identity,
    ...sponsor,
    rows: lines.length,
    scanned,
    worstUsd,
    way: context.task.codec.format?.way.name,
    file,
    createdAt,
    answerBy,
  };
  await writeDocument<Payers>(objects, payersFile(record), { format: 1, payers: Object.fromEntries(draft.payers) });
  await addRecord(context, record);
  if (!(await takeTurn(context, record)) || !(await holdFunds(context, record))) {
    await close(context, record);
    return 'preempted';
  }
  await draft.keepClaimsUntil(createdAt + BATCH_LIFE_MS);

  try {
    await confirm(context, record, await api.create(record, lines));
    return 'submitted';
  } catch (error) {
    if (!(error instanceof BatchApiError)) throw error;
    if (error.kind === 'passing') {
      await changeRecord(context, record, { answerBy: clock.now() });
      return error;
    }
    await close(context, record);
    if (error.kind === 'full') return 'full';
    throw error;
  }
}
