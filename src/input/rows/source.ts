import type { Job } from '../../job/job.ts';
import type { DataFile, TableVersion } from '../../lake/table.ts';
import { type FileBase, folderOf } from '../../media/scope.ts';
import type { ObjectInfo, ObjectStore } from '../../stores/object-store.ts';
import { isInside } from '../../stores/uri.ts';
import type { Column } from '../../table/columns.ts';

/** One input file, or under `input.format: files` a folder. */
export interface SourceFile {
  object: ObjectInfo;
  /** Every `key=value` folder of its URI, so that the file has the same columns however it was reached. */
  partition: Record<string, string | null>;
  /** Set for a file of a Delta or Iceberg table. Its `partition` then comes from the table's log. */
  table?: {
    root: string;
    /**
     * The table, or the partition of it that was given as input. An earlier source in this folder that the log no
     * longer lists has been deleted.
     */
    folder: string;
    version: TableVersion;
    /** Absent if the folder has no live files, and the object is only a stand-in. */
    file?: DataFile;
  };
  /** Changes when a table's log makes the same bytes read differently, by deleting rows or renaming a column, and when a file of a `listing` is written. */
  reading?: string;
  /** Set where commit markers say which files of the input `folder` count. All its sources share one object. */
  commits?: { folder: string; markers: ObjectInfo[]; replaced: string[] };
  /** The folder that was given as input, if the file was found in one. */
  root?: string;
  /** Set for a folder whose rows are these files. `object` then sums them up, and no store knows it. */
  listing?: {
    files: ObjectInfo[];
    /** Those that are links to a place which the job may not read. */
    outside: string[];
    isCurrent(): Promise<boolean>;
  };
}

export function fingerprintOf(objects: ObjectStore, { object, listing }: SourceFile): Promise<string> {
  return listing ? Promise.resolve(object.etag) : objects.fingerprint(object);
}

export function fileBaseOf({ object, table, listing, root }: SourceFile): FileBase {
  const folder = listing ? object.uri : (table?.root ?? folderOf(object.uri));
  return { folder, root: root !== undefined && isInside(root, folder) ? root : folder };
}

/** Extends a file's ETag or fingerprint, so that it changes whenever the source's rows may have. */
export function withReading(tag: string, { reading }: SourceFile): string {
  return reading ? `${tag}+${reading}` : tag;
}

export function withoutReading(tag: string | undefined): string | undefined {
  return tag?.replace(/\+\w+$/, '');
}

export interface SplitOptions {
  input: Job['input'];
  /** The names in the job's placeholders. A line that holds them all is taken for the header. */
  referenced: string[];
  rowsPerChunk(rowsSoFar: number): number;
  /** A chunk ends with the row that takes it past this size. */
  maxChunkBytes: number;
  /** Stop after this many rows of the source, those before the cursor included. */
  limit?: number;
  /** The cursor of the last chunk that an earlier call gave. */
  cursor?: unknown;
  warn(message: string): void;
}

/** A chunk as splitting makes it, ready to be stored as a work file. */
export interface SplitChunk {
  bytes: Uint8Array;
  rowCount: number;
  /** The source's columns so far. Those of its last chunk are final. */
  columns: Column[];
  /** No later chunk will add a column or change a type, so the job can be checked against them now. */
  columnsAreFinal: boolean;
  /** Set if the source is text. */
  format?: 'csv' | 'json' | 'txt';
  /** JSON from which reading continues after this chunk. */
  cursor: unknown;
}
