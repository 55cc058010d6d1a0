import { EnvironmentError } from '../errors.ts';
import type { ObjectStore } from './object-store.ts';

/** Every JSON document that rowcall stores carries the version of its format. */
export interface Versioned {
  format: 1;
}

export function parseDocument<T extends Versioned>(text: string, name: string): T {
  let document: { format?: unknown } | null;
  try {
    document = JSON.parse(text);
  } catch {
    document = null;
  }
  if (document?.format === 1) return document as T;
  throw new EnvironmentError(
    typeof document?.format === 'number'
      ? `${name} was written by a newer rowcall (format ${document.format}). Upgrade rowcall.`
      : `${name} is damaged. Restore it, or remove it and run with --overwrite; recorded answers are not bought again.`,
  );
}

export async function readDocument<T extends Versioned>(objects: ObjectStore, uri: string): Promise<T | undefined> {
  const stored = await objects.get(uri);
  return stored && parseDocument<T>(new TextDecoder().decode(stored.bytes), uri);
}

export async function writeDocument<T extends Versioned>(
  objects: ObjectStore,
  uri: string,
  document: T,
): Promise<void> {
  await objects.put(uri, JSON.stringify(document));
}

/**
 * Updates a document by conditional write. If another writer comes first, `change` is called again on what that writer
 * wrote. Nothing is written if it returns its argument. After a lost reply, `change` may be given its own result, so it
 * must be idempotent.
 */
export async function updateDocument<T extends Versioned, Next extends T | undefined = T>(
  objects: ObjectStore,
  uri: string,
  change: (current: T | undefined) => Next | Promise<Next>,
): Promise<Next> {
  for (;;) {
    const stored = await objects.get(uri);
    const current = stored && parseDocument<T>(new TextDecoder().decode(stored.bytes), uri);
    const next = await change(current);
    if (next === current) return next;
    const text = `${JSON.stringify(next, null, 2)}\n`;
    if (await objects.put(uri, text, stored ? { etag: stored.etag } : { absent: true })) return next;
  }
}
