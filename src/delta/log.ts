import { pMapIterable } from 'p-map';
import { InvalidInputError } from '../errors.ts';
import { damaged, isDevious, missingFile } from '../lake/files.ts';
import { readPart } from '../parquet/index.ts';
import type { ObjectStore } from '../stores/object-store.ts';
import { joinUri, nameOf } from '../stores/uri.ts';
import { type Action, applyActions, type DeltaSnapshot } from './actions.ts';

const COMMIT = /^(\d{20})\.json$/;
const CHECKPOINT = /^(\d{20})\.checkpoint(?:\.\d{10}\.(\d{10})|(\.[\da-f-]{36}))?\.(?:parquet|json)$/;
const READ_ACTIONS = ['protocol', 'metaData', 'txn', 'remove', 'add', 'sidecar'];

export function logFile(table: string, version: number, extension = 'json'): string {
  return joinUri(table, '_delta_log', `${String(version).padStart(20, '0')}.${extension}`);
}

/** The table as of its latest commit: the newest whole checkpoint, and the commits after it. */
export async function readSnapshot(objects: ObjectStore, table: string): Promise<DeltaSnapshot> {
  const folder = joinUri(table, '_delta_log');
  const names: string[] = [];
  for await (const { uri } of objects.list(folder)) if (uri === joinUri(folder, nameOf(uri))) names.push(nameOf(uri));

  const checkpoint = newestCheckpoint(names);
  const version = names.reduce(
    (last, name) => Math.max(last, Number(COMMIT.exec(name)?.[1] ?? -1)),
    checkpoint.version,
  );
  const uris = checkpoint.names.map((name) => joinUri(folder, name));
  if (version - checkpoint.version > names.length) throw incomplete(table);
  for (let next = checkpoint.version + 1; next <= version; next++) uris.push(logFile(table, next));

  const snapshot: DeltaSnapshot = { version, files: new Map(), removed: new Map(), transactions: new Map() };
  const fetched = pMapIterable(uris, async (uri) => ({ uri, file: await objects.get(uri) }), { concurrency: 16 });
  for await (const { uri, file } of fetched) {
    if (!file) throw incomplete(table);
    await applyLogFile(objects, table, snapshot, uri, file.bytes);
  }
  return snapshot;
}

/** Applies the commits that have landed since the snapshot was read. */
export async function catchUp(objects: ObjectStore, table: string, snapshot: DeltaSnapshot): Promise<void> {
  for (;;) {
    const uri = logFile(table, snapshot.version + 1);
    const file = await objects.get(uri);
    if (!file) return;
    await applyLogFile(objects, table, snapshot, uri, file.bytes);
    snapshot.version++;
  }
}

/** A checkpoint may be spread over several files, and counts only if all of them are there. */
function newestCheckpoint(names: string[]): { version: number; names: string[] } {
  let newest = { version: -1, names: [] as string[] };
  const found = new Map<string, string[]>();
  for (const name of names) {
    const [, version, fileCount = '1', uuid = ''] = CHECKPOINT.exec(name) ?? [];
    if (!version) continue;
    const siblings = [...(found.get(`${version} ${fileCount}${uuid}`) ?? []), name];
    found.set(`${version} ${fileCount}${uuid}`, siblings);
    if (siblings.length === Number(fileCount) && Number(version) > newest.version) {
      newest = { version: Number(version), names: siblings };
    }
  }
  return newest;
}

async function applyLogFile(
  objects: ObjectStore,
  table: string,
  snapshot: DeltaSnapshot,
  uri: string,
  bytes: Uint8Array,
): Promise<void> {
  for (const path of await applyFile(snapshot, uri, bytes)) {
    // A sidecar's path may be absolute, but it always lies in this folder.
    const sidecar = joinUri(table, '_delta_log', '_sidecars', path.split(/[\\/]/).at(-1) ?? '');
    const file = isDevious(path) ? undefined : await objects.get(sidecar);
    if (!file) throw missingFile(table, sidecar);
    await applyFile(snapshot, sidecar, file.bytes);
  }
}

/** Returns the paths of the sidecars that the file names. */
async function applyFile(snapshot: DeltaSnapshot, uri: string, bytes: Uint8Array): Promise<string[]> {
  try {
    const actions = uri.endsWith('.json') ? parseLines(bytes) : ((await readPart(bytes, READ_ACTIONS)) as Action[]);
    applyActions(snapshot, actions);
    return actions.flatMap(({ sidecar }) => (sidecar ? [decodeURIComponent(sidecar.path)] : []));
  } catch (error) {
    throw damaged(uri, error);
  }
}

function parseLines(bytes: Uint8Array): Action[] {
  const lines = new TextDecoder().decode(bytes).split('\n');
  return lines.filter((line) => line.trim()).map((line) => JSON.parse(line));
}

function incomplete(table: string): InvalidInputError {
  return new InvalidInputError(
    `${table}: some commits are missing from its _delta_log, and no checkpoint covers them. Copy the whole table.`,
  );
}
