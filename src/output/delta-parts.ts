// Each source has one `txn` in the log, which names the version of it that is in the table.

import type { DeltaSnapshot, Transaction } from '../delta/actions.ts';
import { readSnapshot } from '../delta/log.ts';
import type { ObjectStore } from '../stores/object-store.ts';
import { nameOf } from '../stores/uri.ts';
import { type PartFile, parsePartFile } from './layout.ts';

const APP_PREFIX = 'rowcall:';

/** A version's id is 48 bits in hexadecimal. 0 stands for none. */
export function transactionOf(source: string, version: string | undefined): Transaction {
  return { appId: APP_PREFIX + source, version: Number.parseInt(version ?? '0', 16) };
}

export function committedVersion({ transactions }: DeltaSnapshot, source: string): string | undefined {
  const version = transactions.get(APP_PREFIX + source)?.version;
  return version ? version.toString(16).padStart(12, '0') : undefined;
}

export function committedSources(snapshot: DeltaSnapshot): string[] {
  const ours = [...snapshot.transactions.values()].filter((txn) => txn.appId.startsWith(APP_PREFIX) && txn.version);
  return ours.map(({ appId }) => appId.slice(APP_PREFIX.length));
}

/** The paths of the table's live files that are parts of a source. */
export function livePartsOf({ files }: DeltaSnapshot, source: string): string[] {
  return [...files.keys()].filter((path) => path.startsWith(`part-${source}-`) && parsePartFile(path));
}

/** Replaced parts stay in the folder, for readers of earlier versions, until the table is vacuumed. */
export async function withoutReplaced(objects: ObjectStore, out: string, parts: PartFile[]): Promise<PartFile[]> {
  const snapshot = await readSnapshot(objects, out);
  return parts.filter(({ source, version, uri }) => {
    const committed = committedVersion(snapshot, source);
    return committed ? committed === version : !snapshot.removed.has(nameOf(uri));
  });
}
