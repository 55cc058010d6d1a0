import { type Clock, sleep } from '../clock.ts';
import { parseDocument, type Versioned } from './documents.ts';
import type { QuotaStore } from './quota-store.ts';

export interface QuotaContext {
  quota: QuotaStore;
  clock: Clock;
  random: () => number;
}

export async function readNote<T extends Versioned>(quota: QuotaStore, name: string): Promise<T | undefined> {
  const note = await quota.read(name);
  return note && parseDocument<T>(note.text, name);
}

/**
 * Updates a note (see `Note`) and returns the result. If another worker writes first, `change` is called again on what
 * that worker wrote. It gets a copy that it may alter, and nothing is written if it alters nothing.
 */
export async function updateNote<T extends Versioned>(
  { quota, clock, random }: QuotaContext,
  name: string,
  change: (current: T | undefined) => T,
): Promise<T> {
  for (let conflicts = 0; ; conflicts++) {
    const note = await quota.read(name);
    const next = change(note && parseDocument<T>(note.text, name));
    const text = JSON.stringify(next);
    if (text === note?.text || (await quota.write(name, text, note?.revision ?? 0))) return next;
    await sleep(clock, random() * Math.min(1000, 10 * 2 ** conflicts));
  }
}
