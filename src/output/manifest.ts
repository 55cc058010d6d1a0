import { InvalidInputError } from '../errors.ts';
import { readDocument, type Versioned } from '../stores/documents.ts';
import type { ObjectStore } from '../stores/object-store.ts';
import { joinUri, nameOf } from '../stores/uri.ts';
import type { Column } from '../table/columns.ts';
import type { Field } from '../table/value-type.ts';
import { manifestFile, type PartFile, parsePartFile } from './layout.ts';
import type { Tally } from './tally.ts';

export interface Manifest extends Versioned {
  /** Names the output's budget. It outlasts `--overwrite`. */
  id: string;
  /** Part of every source's version, and new after `--overwrite`, so that no part's name is used twice. */
  generation: string;
  tableFormat: 'parquet' | 'delta';
  /** The input columns of all sources. */
  columns: Column[];
  /** The result column of each job that has written here, the latest last. */
  results: Field[];
  /** A hash of the inputs, for as long as every run here has had the same ones. */
  soleInputs?: string;
}

/** One source's state. It changes only by conditional write. */
export interface SourceRecord extends Versioned {
  uri: string;
  /** The version whose parts are in the output. It has a tally once it is whole. */
  live?: SourceVersion & { tally?: Tally };
  /** The version being made. Its parts are staged if there is a live one to replace. */
  pending?: SourceVersion;
}

/** A source's bytes, put through one job. */
export interface SourceVersion {
  id: string;
  run: string;
  startedAt: number;
  etag: string;
  fingerprint: string;
  promptVersion: string;
  column: string;
  /** Set when only the first rows were taken. */
  limit?: number;
  /** Set by `--retry-failed`: the version whose other rows are kept. */
  keeps?: string;
  staged: boolean;
  rows: number;
  chunks: number;
}

export async function readManifest(objects: ObjectStore, out: string): Promise<Manifest> {
  const manifest = await readDocument<Manifest>(objects, manifestFile(out));
  if (manifest) return manifest;
  throw new InvalidInputError(
    `${out} is not a rowcall output: it has no _rowcall/manifest.json. Give the --out of a run.`,
  );
}

/** The parts in the output, sorted by name. Other people's files are left out. */
export async function listParts(objects: ObjectStore, out: string): Promise<PartFile[]> {
  let parts: PartFile[] = [];
  let hasLog = false;
  for await (const { uri } of objects.list(out)) {
    hasLog ||= uri.startsWith(joinUri(out, '_delta_log'));
    const part = parsePartFile(uri);
    if (part && uri === joinUri(out, nameOf(uri)) && uri.endsWith('.parquet')) parts.push(part);
  }
  if (hasLog) parts = await (await import('./delta-parts.ts')).withoutReplaced(objects, out, parts);
  return parts.sort((a, b) => (a.uri < b.uri ? -1 : 1));
}
