import pMap from 'p-map';
import { InvalidInputError } from '../errors.ts';
import type { Job } from '../job/job.ts';
import { hasMediaExtension } from '../media/formats.ts';
import { type ObjectInfo, type ObjectStore, realUriOf } from '../stores/object-store.ts';
import { isInside, nameOf, toUri } from '../stores/uri.ts';
import { HIDDEN, isIgnored } from './files/clutter.ts';
import { includesOf } from './files/include.ts';
import { lookAt, segmentsOf } from './files/location.ts';
import { isSidecar } from './files/sidecars.ts';
import type { SourceFile } from './rows/source.ts';
import { TableFinder } from './tables/finder.ts';
import { isIcebergMetadata } from './tables/formats.ts';
import { isInGlue, metadataFileOf, refuseTwoVersions } from './tables/sources.ts';

/** A Markdown file that is not one of those which describe a folder. */
const NOTE = /(?<!readme|licen[cs]e|changelog)\.md$/i;

export interface FindOptions {
  /** The job's rows attach pictures and PDFs, so those are not taken for tables. */
  skipsMedia?: boolean;
  /** Told of the Markdown files that were left out of a folder. */
  onNotes?(uris: string[]): void;
  /** Told of the files that were left out for describing an export. */
  onSidecars?(uris: string[]): void;
  include?: Job['input']['include'];
  /** On AWS, the job's folder. `include` holds for its files even when they are named, as every upload is. */
  uploads?: string;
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
  if (all.length === 0) throw onlyLeftOut(inputs.join(', '), options.include);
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

async function sourcesOf(
  objects: ObjectStore,
  tables: TableFinder,
  input: string,
  out: string | undefined,
  { skipsMedia, onNotes, onSidecars, include, uploads }: FindOptions,
): Promise<SourceFile[]> {
  if (typeof input === 'string' && isInGlue(input)) return tables.ofMetadataFile(await metadataFileOf(input));
  const location = await lookAt(objects, input, out);
  const includes = await includesOf(include);
  const isAttachment = (uri: string): boolean => skipsMedia === true && hasMediaExtension(uri);
  if ('file' in location) {
    const { file } = location;
    if (!file || isAttachment(file.uri)) return [];
    const isUpload = uploads !== undefined && isInside(uploads, file.uri);
    if (isUpload && !includes(segmentsOf(file.uri).slice(segmentsOf(uploads).length))) return [];
    if (isIcebergMetadata(nameOf(file.uri))) return tables.ofMetadataFile(file.uri);
    return tables.refuseNamed(file).then(() => [sourceOf(file)]);
  }

  const { folder, files, isPattern, isOutput, namesOf } = location;
  const listed = new Set(files.map(({ uri }) => uri));
  // What is not listed is a table's folder, which stands for the Parquet files in it.
  const isIncluded = (uri: string): boolean =>
    includes(namesOf(uri)) || (!listed.has(uri) && includes([...namesOf(uri), 'part.parquet']));
  const isCandidate = (uri: string): boolean => !isIgnored(namesOf(uri)) && !isAttachment(uri) && isIncluded(uri);
  const sidecars = new Set<string>();
  for (const file of files)
    if (isCandidate(file.uri) && (await isSidecar(objects, file, include))) sidecars.add(file.uri);
  const wanted = (uri: string): boolean => isCandidate(uri) && !sidecars.has(uri);
  const matched = isPattern ? files.filter(({ uri }) => wanted(uri)) : undefined;
  if (matched) await tables.refuseMatches(input, matched);
  const sources = matched?.map(sourceOf) ?? (await tables.inFolder(folder, files, wanted, sourceOf));
  if (sources.length === 0 && !isOutput) throw onlyLeftOut(input, include);

  const roots = [...new Set(sources.flatMap(({ table }) => table?.root ?? []))];
  const loose = [...sidecars].filter((uri) => !roots.some((root) => isInside(root, uri)));
  if (loose.length > 0) onSidecars?.(loose);

  const notes = files.filter(({ uri }) => NOTE.test(uri) && !namesOf(uri).some((name) => HIDDEN.test(name)));
  if (notes.length > 0 && include === undefined) onNotes?.(notes.map(({ uri }) => uri));
  return sources.map((source) => ({ ...source, root: folder }));
}

function onlyLeftOut(input: string, include: FindOptions['include']): InvalidInputError {
  if (include !== undefined) {
    return new InvalidInputError(`${input}: no data file in it matches input.include, ${JSON.stringify(include)}.`);
  }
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
