import { ObjectChangedError } from '../errors.ts';
import { digest } from '../hash.ts';
import type { SourceFile } from '../input/rows/source.ts';
import { partFile, partialFile, sourceFile, sourceName, sourceUri, stagedFile } from '../output/layout.ts';
import type { SourceRecord, SourceVersion } from '../output/manifest.ts';
import { readDocument, updateDocument } from '../stores/documents.ts';
import type { ObjectStore } from '../stores/object-store.ts';
import type { Context } from '../worker/context.ts';
import type { RunRequest } from './request.ts';
import { forEachChunk, partsOf, removeFolder, versionFolder } from './work-files.ts';

/** Part of each source's version. Raise it when chunks would be cut elsewhere, so that a resume does not mix the two. */
const CHUNKING_VERSION = 1;

/** What a version is made of, and so what decides whether one that exists will do. */
type Recipe = Pick<SourceVersion, 'etag' | 'fingerprint' | 'promptVersion' | 'column' | 'limit'>;

/** What a run means to do with a source. */
export interface Intent extends Recipe {
  file: SourceFile;
  source: string;
  version: string;
  keeps?: string;
  /** The version is half done already. */
  resumes?: true;
  /** It follows a run with `--limit`, whose rows may not have shown the columns' full types. */
  completesSample: boolean;
  /** The live version that was found, and the same again if it needs no work. */
  replaces?: string;
  current?: SourceRecord['live'];
}

export interface Basis {
  generation: string;
  promptVersion: string;
}

/** Decides whether a source is current, half done, or needs a new version. It writes nothing. */
export async function chooseVersion(
  { job, objects, warn }: Context,
  request: RunRequest,
  { generation, promptVersion }: Basis,
  file: SourceFile,
  limit: number | undefined,
): Promise<Intent> {
  const source = sourceName(request.out, file.object.uri);
  const { etag } = file.object;
  const record = request.overwrite
    ? undefined
    : await readDocument<SourceRecord>(objects, sourceFile(request.out, source));
  const { live, pending } = record ?? {};
  const fingerprint =
    [live, pending].find((known) => known?.etag === etag)?.fingerprint ?? (await objects.fingerprint(file.object));
  const recipe: Recipe = { etag, fingerprint, promptVersion, column: job.column, limit };
  const completesSample = live?.limit !== undefined && sameRecipe(live, recipe);
  const intent = { ...recipe, file, source, replaces: live?.id, completesSample };

  const kept = live ?? (pending?.staged ? undefined : pending);
  const keeps =
    request.retryFailed && kept?.fingerprint === fingerprint && kept.column === job.column ? kept.id : undefined;
  const resumable = pending && sameRecipe(pending, recipe) && pending.limit === limit;
  if (resumable && (keeps === undefined || pending.keeps !== undefined))
    return { ...intent, version: pending.id, keeps: pending.keeps, resumes: true };

  const willDo = keeps === undefined ? live && sameRecipe(live, recipe) : live?.tally?.error === 0;
  if (live?.tally && willDo && covers(live, limit) && (await hasAllParts(objects, request.out, source, live))) {
    return { ...intent, version: live.id, current: live };
  }
  // A retry that took fewer rows than the version it replaces would drop answers.
  if (keeps !== undefined && live?.tally && (live.limit ?? Infinity) > (limit ?? Infinity)) intent.limit = live.limit;
  if (live && live.limit === undefined && live.rows > (intent.limit ?? Infinity)) {
    const remedy = 'The earlier answers stay in the ledger. To keep both, try a change under another --out.';
    warn(`${file.object.uri}: --limit leaves only its first ${intent.limit} rows in the output. ${remedy}`);
  }
  const makings = [CHUNKING_VERSION, generation, fingerprint, promptVersion, intent.limit, live?.id, keeps];
  return { ...intent, version: digest(JSON.stringify(makings), 12), keeps };
}

/** Makes the intent the source's state, by conditional write. Returns the version that then stands for it. */
export async function registerVersion(
  { objects }: Context,
  request: RunRequest,
  intent: Intent,
  made: Pick<SourceVersion, 'run' | 'startedAt' | 'rows' | 'chunks'>,
): Promise<SourceRecord> {
  const { file, source, version: id, keeps, etag, fingerprint, promptVersion, column, limit } = intent;
  const { out } = request;
  let dropped: SourceVersion | undefined;

  const record = await updateDocument<SourceRecord>(objects, sourceFile(out, source), async (stored) => {
    const { pending } = stored ?? {};
    let { live } = stored ?? {};
    dropped = undefined;
    if (stored && pending?.id === id) return stored;
    const isCurrent =
      live?.tally &&
      (live.id === id || (live.id !== intent.replaces && sameRecipe(live, intent) && covers(live, limit)));
    if (stored && isCurrent && !pending && live?.etag === etag && live.promptVersion === promptVersion) return stored;

    // Looked at after the record was read: if these bytes are still the newest, whoever has newer ones writes later.
    const replaced = intent.current && !isCurrent;
    if (replaced || (await objects.stat(file.object.uri))?.etag !== etag) {
      throw new ObjectChangedError(`${file.object.uri} changed while it was being read.`);
    }
    if (pending && !live && pending.id === keeps) live = pending;
    else if (pending) {
      dropped = pending;
      await removeVersion(objects, request, source, pending);
    }
    const base = { format: 1, uri: sourceUri(out, file.object.uri) } as const;
    if (live && isCurrent) return { ...base, live: { ...live, etag, promptVersion } };
    const staged = live !== undefined;
    return { ...base, live, pending: { id, ...made, etag, fingerprint, promptVersion, column, limit, keeps, staged } };
  });

  if (dropped) {
    // Again, for parts that its workers wrote before they could see that it was replaced.
    await removeVersion(objects, request, source, dropped);
    await removeFolder(objects, versionFolder(request, { source, version: dropped.id }));
  }
  return record;
}

/** Removes a version's parts, wherever they are. */
export function removeVersion(
  objects: ObjectStore,
  { out }: RunRequest,
  source: string,
  { id, chunks }: SourceVersion,
): Promise<void> {
  const parts = partsOf({ source, version: id }, chunks);
  return objects.remove(parts.flatMap((part) => [partFile(out, part), partialFile(out, part), stagedFile(out, part)]));
}

function sameRecipe(version: SourceVersion, recipe: Recipe): boolean {
  return version.fingerprint === recipe.fingerprint && version.promptVersion === recipe.promptVersion;
}

function covers(version: SourceVersion, limit: number | undefined): boolean {
  return version.limit === undefined || version.rows < version.limit || version.limit >= (limit ?? Infinity);
}

async function hasAllParts(
  objects: ObjectStore,
  out: string,
  source: string,
  { id, chunks }: SourceVersion,
): Promise<boolean> {
  const parts = await forEachChunk({ source, version: id }, chunks, (part) => objects.stat(partFile(out, part)));
  return !parts.includes(undefined);
}
