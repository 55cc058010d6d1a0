import { sep } from 'node:path';
import pMap from 'p-map';
import { InvalidInputError } from '../errors.ts';
import { parsePartFile } from '../output/layout.ts';
import { type ObjectInfo, type ObjectStore, realUriOf } from '../stores/object-store.ts';
import { isInside, isS3, joinUri, nameOf, toUri } from '../stores/uri.ts';
import type { SourceFile } from './rows/source.ts';
import { TableFinder } from './tables/finder.ts';
import { isIcebergMetadata } from './tables/formats.ts';
import { isInGlue, metadataFileOf, refuseTwoVersions } from './tables/sources.ts';

const WILDCARD = /[*?[{]/;
const PIPE = /^(-|\/dev\/stdin|\/(dev|proc\/self)\/fd\/\d+)$/;
const HIDDEN = /^(\.|~\$|_[^=]*$)/;
const CLUTTER = /^(thumbs\.db|desktop\.ini)$|(_\$folder\$|\.md|\.ya?ml)$/i;

/** Finds the files that the inputs name, each once, sorted by URI. Nothing that a run wrote to `out` is among them. */
export async function findSources(
  objects: ObjectStore,
  inputs: string[],
  out?: string,
  tables = new TableFinder(objects, { out }),
): Promise<SourceFile[]> {
  const realOut = out && (await realUriOf(objects, toUri(out)));
  const found: SourceFile[][] = [];
  for (const input of inputs) found.push(await sourcesOf(objects, tables, input, realOut));
  const all = found.flat().sort((a, b) => (a.object.uri < b.object.uri ? -1 : 1));
  if (all.length === 0) throw onlyLeftOut(inputs.join(', '));
  refuseTwoVersions(all);

  // Several paths may lead to one file. Its own is the one to keep, or else the first.
  const paths = await pMap(all, ({ object }) => realUriOf(objects, object.uri), { concurrency: 16 });
  const chosen = new Map<string, { source: SourceFile; isOwn: boolean }>();
  for (const [index, source] of all.entries()) {
    const path = paths[index] as string;
    // Hard links in two partitions are different rows, as are any two files that a table's log lists.
    const { object, partition } = sourceOf({ ...source.object, uri: path });
    const identity = object.fileId && !source.table ? object.fileId + JSON.stringify(partition) : path;
    const isOwn = path === source.object.uri;
    if (!chosen.has(identity) || (isOwn && !chosen.get(identity)?.isOwn)) chosen.set(identity, { source, isOwn });
  }
  const kept = new Set([...chosen.values()].map(({ source }) => source));
  return all.filter((source) => kept.has(source));
}

/** Whether a file is left out when the folder above `names` is read: `_SUCCESS`, hidden files, notes and job files. */
export function isIgnored(names: string[]): boolean {
  const file = names.at(-1) ?? '';
  return file === '' || CLUTTER.test(file) || names.some((name) => HIDDEN.test(name));
}

async function sourcesOf(
  objects: ObjectStore,
  tables: TableFinder,
  input: string,
  out: string | undefined,
): Promise<SourceFile[]> {
  if (typeof input !== 'string') {
    throw new InvalidInputError('input must be a path or a list of paths. Save rows to a file, such as JSON Lines.');
  }
  if (isInGlue(input)) return tables.ofMetadataFile(await metadataFileOf(input));
  if (/^(?!s3:)[a-z][a-z\d+]+:\/\//i.test(input)) {
    throw new InvalidInputError(`${input}: an input is a file, a folder or an s3:// location. Download it first.`);
  }
  if (PIPE.test(input)) {
    throw new InvalidInputError(
      `${input}: a run could not resume from a pipe. Save the rows to a file, and give that.`,
    );
  }
  const uri = toUri(input);
  // A shell's glob may have named what an earlier run wrote.
  if (out && isWrittenByRun(await realUriOf(objects, uri), out)) return [];
  const mayBeFile = !/^s3:\/\/[^/]*$/.test(uri) && !input.endsWith('/');
  const file = mayBeFile ? await objects.stat(uri) : undefined;
  if (file && isIcebergMetadata(nameOf(uri))) return tables.ofMetadataFile(uri);
  if (file) return tables.refuseNamed(file).then(() => [sourceOf(file)]);

  let found: ObjectInfo[] = [];
  for await (const object of objects.list(uri)) found.push(object);
  // A name may hold brackets, so it is a pattern only if nothing has that very name.
  const isPattern = found.length === 0 && WILDCARD.test(input);
  if (isPattern && !isS3(uri)) found = await matchFiles(objects, input);

  const segments = segmentsOf(uri);
  const depth = isPattern
    ? segments.findLastIndex((_, at) => !WILDCARD.test(segments.slice(0, at + 1).join())) + 1
    : segments.length;
  const base = await realUriOf(objects, segments.slice(0, depth).join(isS3(uri) ? '/' : sep) || sep);
  const isOthers = async (object: ObjectInfo): Promise<ObjectInfo[]> =>
    out && isOutput(await realUriOf(objects, object.uri), base, out) ? [] : [object];
  const others = (await pMap(found, isOthers, { concurrency: 16 })).flat();
  const wanted = (path: string): boolean => !isIgnored(segmentsOf(path).slice(depth));
  const matched = isPattern ? others.filter((object) => wanted(object.uri)) : undefined;
  if (matched) await tables.refuseMatches(input, matched);
  const sources = matched?.map(sourceOf) ?? (await tables.inFolder(uri, others, wanted, sourceOf));
  if (sources.length > 0 || (base === out && found.length > 0)) return sources;

  if (found.length > 0) throw onlyLeftOut(input);
  const hint = isPattern && isS3(uri) ? ' On S3, give an object or a prefix, without wildcards.' : '';
  throw new InvalidInputError(
    `${input}: there is no such file, and no folder with files in it. Check the path.${hint}`,
  );
}

async function matchFiles(objects: ObjectStore, pattern: string): Promise<ObjectInfo[]> {
  const { glob } = await import('tinyglobby');
  const found: ObjectInfo[] = [];
  for (const path of await glob(pattern.replaceAll(sep, '/'), { absolute: true })) {
    const object = await objects.stat(toUri(path));
    if (object) found.push(object);
  }
  return found;
}

function onlyLeftOut(input: string): InvalidInputError {
  return new InvalidInputError(
    `${input}: it holds only hidden files, notes or this run's output. Name a file to have it read.`,
  );
}

/** An output folder below the input's `base` is left out whole. Of one that holds the input, only what runs wrote is. */
function isOutput(uri: string, base: string, out: string): boolean {
  return isWrittenByRun(uri, out) || (isInside(base, out) && isInside(out, uri));
}

function isWrittenByRun(uri: string, out: string): boolean {
  if (!isInside(out, uri)) return false;
  const name = segmentsOf(uri)[segmentsOf(out).length] ?? '';
  return (
    name === '_rowcall' || name === '_delta_log' || (uri === joinUri(out, name) && parsePartFile(uri) !== undefined)
  );
}

function segmentsOf(uri: string): string[] {
  return uri.split(isS3(uri) ? '/' : sep);
}

function sourceOf(object: ObjectInfo): SourceFile {
  const pairs = segmentsOf(object.uri)
    .slice(0, -1)
    .flatMap((folder) => {
      const [, key, value = ''] = /^([^=]+)=(.*)$/s.exec(folder) ?? [];
      return key ? [[unescaped(key), value === '__HIVE_DEFAULT_PARTITION__' ? null : unescaped(value)] as const] : [];
    });
  return { object, partition: Object.fromEntries(pairs) };
}

/** Hive percent-encodes some characters. A name such as `rate=100%` was typed by hand and stays as it is. */
function unescaped(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}
