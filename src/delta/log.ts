import { pMapIterable } from 'p-map';
import { InvalidInputError, messageOf } from '../errors.ts';
import { readPart } from '../parquet/index.ts';
import type { ObjectStore } from '../stores/object-store.ts';
import { joinUri, nameOf } from '../stores/uri.ts';
import { type Action, applyActions, type Snapshot } from './actions.ts';

const COMMIT = /^(\d{20})\.json$/;
const CHECKPOINT = /^(\d{20})\.checkpoint(?:\.\d{10}\.(\d{10}))?\.parquet$/;
const V2_CHECKPOINT = /^\d{20}\.checkpoint\.[\da-f-]{36}\./;

export function logFile(table: string, version: number, extension = 'json'): string {
  return joinUri(table, '_delta_log', `${String(version).padStart(20, '0')}.${extension}`);
}

/** The table as of its latest commit: the newest whole checkpoint, and the commits after it. */
export async function readSnapshot(objects: ObjectStore, table: string): Promise<Snapshot> {
  const folder = joinUri(table, '_delta_log');
  const names: string[] = [];
  for await (const { uri } of objects.list(folder)) if (uri === joinUri(folder, nameOf(uri))) names.push(nameOf(uri));

  const checkpoint = newestCheckpoint(names);
  const version = names.reduce(
    (last, name) => Math.max(last, Number(COMMIT.exec(name)?.[1] ?? -1)),
    checkpoint.version,
  );
  const uris = checkpoint.names.map((name) => joinUri(folder, name));
  if (version - checkpoint.version > names.length) throw incomplete(table, names);
  for (let next = checkpoint.version + 1; next <= version; next++) uris.push(logFile(table, next));

  const snapshot: Snapshot = { version, files: new Map(), removed: new Map(), transactions: new Map() };
  const fetched = pMapIterable(uris, async (uri) => ({ uri, file: await objects.get(uri) }), { concurrency: 16 });
  for await (const { uri, file } of fetched) {
    if (!file) throw incomplete(table, names);
    await applyLogFile(snapshot, uri, file.bytes);
  }
  return snapshot;
}

/** Applies the commits that have landed since the snapshot was read. */
export async function catchUp(objects: ObjectStore, table: string, snapshot: Snapshot): Promise<void> {
  for (;;) {
    const uri = logFile(table, snapshot.version + 1);
    const file = await objects.get(uri);
    if (!file) return;
    await applyLogFile(snapshot, uri, file.bytes);
    snapshot.version++;
  }
}

/** A checkpoint may be spread over several files, and counts only if all of them are there. */
function newestCheckpoint(names: string[]): { version: number; names: string[] } {
  let newest = { version: -1, names: [] as string[] };
  const found = new Map<string, string[]>();
  for (const name of names) {
    const [, version, fileCount = '1'] = CHECKPOINT.exec(name) ?? [];
    if (!version) continue;
    const siblings = [...(found.get(`${version} ${fileCount}`) ?? []), name];
    found.set(`${version} ${fileCount}`, siblings);
    if (siblings.length === Number(fileCount) && Number(version) > newest.version) {
      newest = { version: Number(version), names: siblings };
    }
  }
  return newest;
}

async function applyLogFile(snapshot: Snapshot, uri: string, bytes: Uint8Array): Promise<void> {
  try {
    if (uri.endsWith('.parquet')) {
      const rows = await readPart(bytes, ['protocol', 'metaData', 'txn', 'remove', 'add']);
      applyActions(snapshot, rows as Action[]);
    } else {
      const lines = new TextDecoder().decode(bytes).split('\n');
      applyActions(
        snapshot,
        lines.filter((line) => line.trim()).map((line) => JSON.parse(line)),
      );
    }
  } catch (cause) {
    throw new InvalidInputError(`${uri} is damaged: ${messageOf(cause)}. Restore it from a backup.`, { cause });
  }
}

function incomplete(table: string, names: string[]): InvalidInputError {
  return new InvalidInputError(
    names.some((name) => V2_CHECKPOINT.test(name))
      ? `${table} uses the Delta feature v2Checkpoint, which rowcall lacks. Copy its rows to a table without it.`
      : `${table}: some commits are missing from its _delta_log, and no checkpoint covers them. Copy the whole table.`,
  );
}
