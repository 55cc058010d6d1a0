import { digest } from '../hash.ts';
import type { Versioned } from '../stores/documents.ts';
import { readNote, updateNote } from '../stores/notes.ts';
import { CLOCK_SKEW_MS, type Intent } from './apis/api.ts';
import type { BatchContext } from './open.ts';

// Where batches carry no name, all jobs take turns to create one, so that an unclaimed batch has one possible owner.

const REMEMBERED_BATCHES = 100;

interface Turn extends Versioned {
  /** The batch whose create is unconfirmed. After `until`, no later batch can be mistaken for it. */
  holder?: { name: string; until: number };
  /** The latest batches whose owners are known. */
  confirmed: { name: string; id: string }[];
}

function noteName({ task }: BatchContext): string {
  return `batch-turn:${digest(task.target.baseUrls[0], 16)}`;
}

function changeTurn(context: BatchContext, change: (turn: Turn) => Turn): Promise<Turn> {
  return updateNote<Turn>(context, noteName(context), (turn = { format: 1, confirmed: [] }) => change(turn));
}

function isHeld(turn: Turn | undefined, now: number): boolean {
  return (turn?.holder?.until ?? 0) > now;
}

export async function isTurnFree(context: BatchContext): Promise<boolean> {
  return context.api.keepsNames || !isHeld(await readNote<Turn>(context.quota, noteName(context)), context.clock.now());
}

export async function takeTurn(context: BatchContext, { name, answerBy }: Intent): Promise<boolean> {
  if (context.api.keepsNames) return true;
  const holder = { name, until: answerBy + 2 * CLOCK_SKEW_MS };
  const turn = await changeTurn(context, (turn) => (isHeld(turn, context.clock.now()) ? turn : { ...turn, holder }));
  return turn.holder?.name === name;
}

/** `id` is the batch that the create made, if it made one. */
export async function endTurn(context: BatchContext, name: string, id?: string): Promise<void> {
  if (context.api.keepsNames) return;
  await changeTurn(context, ({ holder, confirmed }) => ({
    format: 1,
    holder: holder?.name === name ? undefined : holder,
    confirmed: id
      ? [...confirmed.filter((batch) => batch.name !== name), { name, id }].slice(-REMEMBERED_BATCHES)
      : confirmed,
  }));
}

export async function idsOfOtherBatches(context: BatchContext, name: string): Promise<string[]> {
  const { confirmed = [] } = (await readNote<Turn>(context.quota, noteName(context))) ?? {};
  return confirmed.filter((batch) => batch.name !== name).map(({ id }) => id);
}
