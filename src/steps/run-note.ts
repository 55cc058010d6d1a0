import type { Versioned } from '../stores/documents.ts';
import { type QuotaContext, readNote, updateNote } from '../stores/notes.ts';
import type { QuotaStore } from '../stores/quota-store.ts';

/** What the workers of one command or execution tell each other. A resume starts with a new one. */
export interface RunNote extends Versioned {
  pause?: string;
  /** The endpoint has answered, so its silence is an outage and not a wrong address. */
  answered?: true;
  /**
   * Set by a worker that cannot tell whose fault a failure is, and has no other row to send. It asks the other workers
   * whether any call sent after this time has been answered.
   */
  doubtedAt?: number;
  /** Their reply to `doubtedAt`: when the latest answered call was sent. */
  answeredAt?: number;
  /** When the refresh began, if the run has `--refresh`. */
  refreshedAt?: number;
  /** Warnings for the summary's `notes`. */
  notes?: string[];
}

interface RunRef {
  id: string;
}

export async function readRunNote(quota: QuotaStore, { id }: RunRef): Promise<RunNote> {
  return (await readNote<RunNote>(quota, `run:${id}`)) ?? { format: 1 };
}

/** Makes every worker drain and return. The first cause stands. */
export function pauseRun(context: QuotaContext, request: RunRef, cause: string): Promise<void> {
  return change(context, request, (note) => ({ ...note, pause: note.pause ?? cause }));
}

export function markAnswered(context: QuotaContext, request: RunRef): Promise<void> {
  return change(context, request, (note) => ({ ...note, answered: true }));
}

/** Moves one of the note's times forward. */
export function advanceRunNote(
  context: QuotaContext,
  request: RunRef,
  field: 'doubtedAt' | 'answeredAt',
  time: number,
): Promise<void> {
  return change(context, request, (note) => ({ ...note, [field]: Math.max(time, note[field] ?? 0) }));
}

/** Returns when the refresh began. The first time that is proposed stands. */
export async function noteRefresh(context: QuotaContext, request: RunRef, proposed: number): Promise<number> {
  await change(context, request, (note) => ({ ...note, refreshedAt: note.refreshedAt ?? proposed }));
  return (await readRunNote(context.quota, request)).refreshedAt ?? proposed;
}

export function addRunNote(context: QuotaContext, request: RunRef, text: string): Promise<void> {
  return change(context, request, (note) => ({
    ...note,
    notes: [...new Set([...(note.notes ?? []), text])].slice(0, 20),
  }));
}

async function change(context: QuotaContext, { id }: RunRef, apply: (note: RunNote) => RunNote): Promise<void> {
  await updateNote<RunNote>(context, `run:${id}`, (note) => apply(note ?? { format: 1 }));
}
