import { digest } from '../hash.ts';
import type { Versioned } from '../stores/documents.ts';
import { readNote, updateNote } from '../stores/notes.ts';
import { CLOCK_SKEW_MS, type NewBatch } from './apis/api.ts';
import type { BatchContext } from './open.ts';

// Anthropic's batches carry no name, so one whose create got no reply can be found only by its time and size. This
// lock lets one create at a time be unconfirmed, over all jobs, so that such a batch has only one possible owner.

const REMEMBERED_BATCHES = 100;

interface CreateLock extends Versioned {
  /** The batch whose create is unconfirmed. The lock lapses at `until`, when a new batch is too late to pass for it. */
  holder?: { name: string; until: number };
  /** The latest batches whose owners are known. */
  confirmed: { name: string; id: string }[];
}

function noteName({ task }: BatchContext): string {
  return `batch-turn:${digest(task.target.baseUrls[0], 16)}`;
}

function changeLock(context: BatchContext, change: (lock: CreateLock) => CreateLock): Promise<CreateLock> {
  return updateNote<CreateLock>(context, noteName(context), (lock = { format: 1, confirmed: [] }) => change(lock));
}

function isHeld(lock: CreateLock | undefined, now: number): boolean {
  return (lock?.holder?.until ?? 0) > now;
}

export async function isCreateLockFree(context: BatchContext): Promise<boolean> {
  return (
    context.api.keepsNames || !isHeld(await readNote<CreateLock>(context.quota, noteName(context)), context.clock.now())
  );
}

export async function takeCreateLock(context: BatchContext, { name, answerBy }: NewBatch): Promise<boolean> {
  if (context.api.keepsNames) return true;
  const holder = { name, until: answerBy + 2 * CLOCK_SKEW_MS };
  const lock = await changeLock(context, (lock) => (isHeld(lock, context.clock.now()) ? lock : { ...lock, holder }));
  return lock.holder?.name === name;
}

/** `id` is the batch that the create made, if it made one. */
export async function releaseCreateLock(context: BatchContext, name: string, id?: string): Promise<void> {
  if (context.api.keepsNames) return;
  await changeLock(context, ({ holder, confirmed }) => ({
    format: 1,
    holder: holder?.name === name ? undefined : holder,
    confirmed: id
      ? [...confirmed.filter((batch) => batch.name !== name), { name, id }].slice(-REMEMBERED_BATCHES)
      : confirmed,
  }));
}

export async function idsOfOtherBatches(context: BatchContext, name: string): Promise<string[]> {
  const { confirmed = [] } = (await readNote<CreateLock>(context.quota, noteName(context))) ?? {};
  return confirmed.filter((batch) => batch.name !== name).map(({ id }) => id);
}
