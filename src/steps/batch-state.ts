import { formatCount } from '../format.ts';
import type { WayName } from '../schema/answer-format.ts';
import { readDocument, type Versioned, writeDocument } from '../stores/documents.ts';
import type { ObjectStore } from '../stores/object-store.ts';
import { joinUri } from '../stores/uri.ts';
import type { RunRequest } from './request.ts';
import { requestFolder } from './work-files.ts';

/** A row of a run: the place of its chunk in the list, and its own in the chunk, both from 0. */
export type Position = [chunk: number, row: number];

/** What the batch step carries from one call to the next. Losing it costs time, never money. */
export interface BatchState extends Versioned {
  startedAt: number;
  /** How many passes have submitted something. */
  passes: number;
  pass: Pass;
  /** The batches that earlier runs had left pending and that are not settled yet. Undefined until they have been listed. */
  earlier?: EarlierBatch[];
  /** The output had a pending batch of rowcall 0.1.0, whose rows may have other keys now. */
  hasOldBatches?: boolean;
  /** Other runs' batches that hold rows or money which this one needs. */
  awaited: string[];
  /** Where each of this request's open batches began, to go back to if it does not run. */
  origins: Record<string, Position>;
  /** Lowered when the provider's queue cannot take a whole batch. */
  maxRows: number;
  /** Set once the provider has rejected a stricter way of asking for the job's schema. */
  way?: WayName;
  /** Rows have failed, and it is not clear whose fault that is. From then on each batch carries a control request. */
  sendsControl?: true;
  /** Since when the provider's queue has been refusing batches. */
  fullSince?: number;
  /** The unbroken series of polls at which a request to the API failed. */
  failing?: { since: number; polls: number };
  /** The API has answered, so its silence is an outage and not a wrong address. */
  isProven?: true;
  /** Whether the batches that this request has collected held any result, if only a failure. Undefined before the first. */
  hasResults?: boolean;
  collectedRows: number;
  open: { batches: number; rows: number; answered: number };
}

export interface EarlierBatch {
  name: string;
  run: string;
  /** A batch of the same job runs to its end, since its answers are still wanted. Any other is cancelled. */
  action: 'cancel' | 'collect';
  /** Polls in a row at which the provider failed. */
  failedPolls: number;
}

/** One pass over the run's rows, which submits those that the ledger lacks. */
export interface Pass {
  /** The next row to read. Null once the pass has read them all. */
  position: Position | null;
  hasSubmitted: boolean;
  /** Another run had claimed some of the rows. It may not answer them, so another pass must follow. */
  hasMetClaims: boolean;
  /** Too few for a batch, so `work` will call them. */
  leftoverRows: number;
}

export function newState(startedAt: number): BatchState {
  const open = { batches: 0, rows: 0, answered: 0 };
  return {
    format: 1,
    startedAt,
    passes: 0,
    pass: newPass(),
    awaited: [],
    origins: {},
    maxRows: Number.MAX_SAFE_INTEGER,
    collectedRows: 0,
    open,
  };
}

export function newPass(): Pass {
  return { position: [0, 0], hasSubmitted: false, hasMetClaims: false, leftoverRows: 0 };
}

export const batchStateFile = (request: RunRequest): string => joinUri(requestFolder(request), 'batch.json');

/** `BatchState` under the field names that the file has had since 0.1.0. */
interface StoredState extends Omit<BatchState, 'passes' | 'pass' | 'failing'> {
  rounds: number;
  round: Omit<Pass, 'hasMetClaims'> & { hasMetRivals: boolean };
  failing?: { since: number; looks: number };
}

export async function readBatchState(objects: ObjectStore, request: RunRequest): Promise<BatchState | undefined> {
  const stored = await readDocument<StoredState>(objects, batchStateFile(request));
  if (!stored) return undefined;
  const { rounds, round, failing, ...rest } = stored;
  const { hasMetRivals, ...pass } = round;
  return {
    ...rest,
    passes: rounds,
    pass: { ...pass, hasMetClaims: hasMetRivals },
    failing: failing && { since: failing.since, polls: failing.looks },
  };
}

export async function writeBatchState(objects: ObjectStore, request: RunRequest, state: BatchState): Promise<void> {
  const { passes, pass, failing, ...rest } = state;
  const { hasMetClaims, ...round } = pass;
  await writeDocument<StoredState>(objects, batchStateFile(request), {
    ...rest,
    rounds: passes,
    round: { ...round, hasMetRivals: hasMetClaims },
    failing: failing && { since: failing.since, looks: failing.polls },
  });
}

export interface BatchProgress {
  answered: number;
  detail: string;
  isCancelling?: boolean;
}

/** Undefined before the step has run, and once it is done. */
export async function readBatchProgress(objects: ObjectStore, request: RunRequest): Promise<BatchProgress | undefined> {
  const state = await readBatchState(objects, request);
  if (!state) return undefined;
  const { batches, rows, answered } = state.open;
  const open = `${batches} batch${batches === 1 ? '' : 'es'} of ${formatCount(rows)} requests at the provider`;
  const details = batches > 0 ? [open] : [];
  const earlier = state.earlier ?? [];
  const isCancelling = earlier.some(({ action }) => action === 'cancel');
  if (isCancelling) details.push("cancelling an earlier run's batches");
  else if (earlier.length > 0 && batches === 0) details.push("waiting for an earlier run's batches");
  if (details.length === 0) details.push('no batch pending');
  if (state.fullSince !== undefined) details.push("waiting for room in the provider's queue");
  if (state.failing) details.push('the Batch API is not answering');
  return { answered: state.collectedRows + answered, detail: details.join(', '), isCancelling };
}
