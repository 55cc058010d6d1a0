import { relative } from 'node:path';
import { digest } from '../hash.ts';
import { isS3, joinUri, nameOf } from '../stores/uri.ts';

/** Query engines pass over a folder whose name starts with an underscore. */
export function metadataFolder(out: string, ...names: string[]): string {
  return joinUri(out, '_rowcall', ...names);
}

export const manifestFile = (out: string): string => metadataFolder(out, 'manifest.json');
export const spendFile = (out: string): string => metadataFolder(out, 'spend.json');
export const sourcesFolder = (out: string): string => metadataFolder(out, 'sources');
export const sourceFile = (out: string, source: string): string => metadataFolder(out, 'sources', `${source}.json`);
export const runFile = (out: string, run: string, name: string): string => metadataFolder(out, 'runs', run, name);

/** How an output refers to an input file. On disk that is a relative path, so that a project folder can be moved. */
export function sourceUri(out: string, uri: string): string {
  return isS3(uri) || isS3(out) ? uri : relative(out, uri).replaceAll('\\', '/');
}

/** The name of a new source. `count` gives further names, for when the first is taken. */
export function sourceName(out: string, uri: string, count = 1): string {
  const words = nameOf(uri)
    .replace(/(?<=.)\..*$/, '')
    .normalize('NFKD')
    .toLowerCase()
    .match(/[a-z0-9]+/g);
  return `${words?.join('_').slice(0, 40) ?? 'source'}_${digest(sourceUri(out, uri) + (count > 1 ? `#${count}` : ''), 12)}`;
}

export interface PartId {
  source: string;
  version: string;
  chunk: number;
}

function partStem({ source, version, chunk }: PartId): string {
  return `part-${source}-${version}-${String(chunk).padStart(6, '0')}`;
}

export const partFile = (out: string, part: PartId): string => joinUri(out, `${partStem(part)}.parquet`);

/** The rows that a chunk had finished when its run stopped. The whole part replaces it. */
export const partialFile = (out: string, part: PartId): string => joinUri(out, `${partStem(part)}-partial.parquet`);

export const stagedFolder = (out: string, ...source: string[]): string => metadataFolder(out, 'staged', ...source);

/** A part that waits to replace the live one. It has no extension, so that not even a recursive glob finds it. */
export const stagedFile = (out: string, part: PartId): string =>
  joinUri(stagedFolder(out, part.source), partStem(part));

/** The errors that a chunk of a staged version had when its run paused. */
export const stagedPartialFile = (out: string, part: PartId): string => `${stagedFile(out, part)}-partial`;

export interface PartFile extends PartId {
  uri: string;
  partial: boolean;
}

/** Undefined for a file that rowcall did not write. */
export function parsePartFile(uri: string): PartFile | undefined {
  const match = /^part-(\w+_[0-9a-f]{12})-([0-9a-f]{12})-(\d{6,})(-partial)?(?:\.parquet)?$/.exec(nameOf(uri));
  if (!match) return undefined;
  const [, source = '', version = '', chunk, partial] = match;
  return { uri, source, version, chunk: Number(chunk), partial: partial !== undefined };
}
