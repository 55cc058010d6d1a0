import pMap from 'p-map';
import { InvalidInputError } from '../errors.ts';
import { hasMediaExtension } from '../media/formats.ts';
import { type ObjectInfo, type ObjectStore, realUriOf } from '../stores/object-store.ts';
import { nameOf, toUri } from '../stores/uri.ts';
import { lookAt, segmentsOf } from './files/location.ts';
import type { SourceFile } from './rows/source.ts';
import { TableFinder } from './tables/finder.ts';
import { isIcebergMetadata } from './tables/formats.ts';
import { isInGlue, metadataFileOf, refuseTwoVersions } from './tables/sources.ts';

const HIDDEN = /^(\.|~\$|_[^=]*$)/;
const CLUTTER = /^(thumbs\.db|desktop\.ini)$|(_\$folder\$|\.md|\.ya?ml)$/i;

/** A Markdown file that is not one of those which describe a folder. */
const NOTE = /(?<!readme|licen[cs]e|changelog)\.md$/i;

export interface FindOptions {
  /** The job's rows attach pictures and PDFs, so those are not taken for tables. */
  skipsMedia?: boolean;
  /** Told of the Markdown files that were left out of a folder. */
  onNotes?(uris: string[]): void;
}

/** Finds the files that the inputs name, each once, sorted by URI. Nothing that a run wrote to `out` is among them. */
export async function findSources(
  objects: ObjectStore,
  inputs: string[],
  out?: string,
  tables = new TableFinder(objects, { out }),
  options: FindOptions = {},
): Promise<SourceFile[]> {
  const realOut = out && (await realUriOf(objects, toUri(out)));
  const found: SourceFile[][] = [];
  for (const input of inputs) found.push(await sourcesOf(objects, tables, input, realOut, options));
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
  { skipsMedia, onNotes }: FindOptions,
): Promise<SourceFile[]> {
  if (typeof input === 'string' && isInGlue(input)) return tables.ofMetadataFile(await metadataFileOf(input));
  const location = await lookAt(objects, input, out);
  const isAttachment = (uri: string): boolean => skipsMedia === true && hasMediaExtension(uri);
  if ('file' in location) {
    const { file } = location;
    if (!file || isAttachment(file.uri)) return [];
    if (isIcebergMetadata(nameOf(file.uri))) return tables.ofMetadataFile(file.uri);
    return tables.refuseNamed(file).then(() => [sourceOf(file)]);
  }

  const { folder, files, isPattern, isOutput, namesOf } = location;
  const wanted = (uri: string): boolean => !isIgnored(namesOf(uri)) && !isAttachment(uri);
  const matched = isPattern ? files.filter(({ uri }) => wanted(uri)) : undefined;
  if (matched) await tables.refuseMatches(input, matched);
  const sources = matched?.map(sourceOf) ?? (await tables.inFolder(folder, files, wanted, sourceOf));
  if (sources.length === 0 && !isOutput) throw onlyLeftOut(input);

  const notes = files.filter(({ uri }) => NOTE.test(uri) && !namesOf(uri).some((name) => HIDDEN.test(name)));
  if (notes.length > 0) onNotes?.(notes.map(({ uri }) => uri));
  return sources.map((source) => ({ ...source, root: folder }));
}

function onlyLeftOut(input: string): InvalidInputError {
  return new InvalidInputError(
    `${input}: it holds only hidden files, notes or this run's output, and no table. Name a file to have it read, or set input.format to files for a row per file.`,
  );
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
