import { messageOf } from '../../errors.ts';
import { AbsentKeys } from '../../input/json/absent-keys.ts';
import { readChunks } from '../../input/read.ts';
import { fileBaseOf, type SourceFile, type SplitChunk } from '../../input/rows/source.ts';
import type { Job } from '../../job/job.ts';
import { fileUseOf, placeholdersOf } from '../../job/template.ts';
import type { PartId } from '../../output/layout.ts';
import type { SourcePlace } from '../../output/manifest.ts';
import { openChunk } from '../../parquet/index.ts';
import { readDocument, writeDocument } from '../../stores/documents.ts';
import { isS3 } from '../../stores/uri.ts';
import type { Column } from '../../table/columns.ts';
import type { Task } from '../../tasks/task.ts';
import type { Context } from '../../worker/context.ts';
import { countsRepeats, RepeatCounter } from '../../worker/repeats.ts';
import { MAX_COUNTED_ROWS } from '../../worker/row-reader.ts';
import type { RunRequest } from '../request.ts';
import {
  type ChunkIndex,
  chunkFile,
  indexFile,
  missingWorkFile,
  type Repeats,
  repeatsFile,
  WORK_FILE_REUSE_DAYS,
} from '../work-files.ts';

const MAX_CHUNK_BYTES = 16 * 1024 * 1024;
const DAY_MS = 86_400_000;
const SAVE_EVERY_MS = 30_000;
/** About 100,000 rows. A key of JSON may first appear later still, but a typo is likelier. */
const CHUNKS_BEFORE_DOUBT = 24;
const BY_NUMBER =
  'past its first million, rows are told apart by their number, so inserting or deleting a row would send later ones again. Name a column in id.';
const READING_ON = 'Reading on, in case a later row has it.';

/** Small chunks spread a small file over several workers; large ones keep a huge file's parts few. */
function rowsPerChunk(job: Job, rowsSoFar: number): number {
  if (rowsSoFar < 4000) return 500;
  // A vector is many times the size of its row.
  if (rowsSoFar < 20_000 || job.embed !== undefined) return 2000;
  return rowsSoFar < 2_000_000 ? 10_000 : 50_000;
}

export function chunksOf(
  { job, objects, warn }: Context,
  file: SourceFile,
  limit?: number,
  cursor?: unknown,
): AsyncGenerator<SplitChunk> {
  return readChunks(objects, file, {
    input: job.input,
    referenced: placeholdersOf(job),
    rowsPerChunk: (rowsSoFar) => rowsPerChunk(job, rowsSoFar),
    maxChunkBytes: MAX_CHUNK_BYTES,
    limit,
    cursor,
    warn,
  });
}

/** `known` are the output's columns. */
export function absentKeysAmong(context: Context, files: SourceFile[], known: Column[] = []): AbsentKeys {
  const quiet = { ...context, warn: () => undefined };
  return new AbsentKeys({ chunksOf: (file, limit) => chunksOf(quiet, file, limit), warn: context.warn }, files, known);
}

export interface SplitTarget extends Pick<PartId, 'source' | 'version'> {
  file: SourceFile;
  place: SourcePlace;
  task: Task;
  limit?: number;
  mustStop(): boolean;
  /** Throws if the job cannot work on these columns. */
  checkColumns(columns: Column[]): Promise<void>;
  /** For JSON that fails that check: its columns with the keys that only other files have, if that mends it. */
  completeColumns(columns: Column[]): Promise<Column[] | undefined>;
}

/** Cuts a source into chunk files, going on from where an earlier call stopped. The index tells if it is complete. */
export async function splitSource(context: Context, request: RunRequest, target: SplitTarget): Promise<ChunkIndex> {
  const { job, objects, clock } = context;
  const { file, limit } = target;
  const saved = await readDocument<ChunkIndex>(objects, indexFile(request, target));
  // The first chunk is the oldest file, so it is the first to expire.
  const first = saved && (await objects.stat(chunkFile(request, { ...target, chunk: 0 })));
  const mayExpire = first && isS3(first.uri) && clock.now() - first.modifiedAt > WORK_FILE_REUSE_DAYS * DAY_MS;
  const usable = saved && first && !mayExpire;
  const index: ChunkIndex = usable
    ? saved
    : {
        format: 1,
        uri: file.object.uri,
        table: file.table?.root,
        fileBase: fileUseOf(job) && fileBaseOf(file),
        rowCounts: [],
        bytes: 0,
        columns: [],
        complete: false,
      };
  const save = (): Promise<void> => writeDocument(objects, indexFile(request, target), index);

  if (!index.complete) {
    const chunks = chunksOf(context, file, limit, index.cursor);
    const delta = job.format === 'delta' ? await import('./fit-delta.ts') : undefined;
    let savedAt = clock.now();
    const fitted = delta?.fitChunks(chunks, file.object.uri, context.warn) ?? chunks;
    for await (const { bytes, rowCount, columns, columnsAreFinal, format, cursor } of fitted) {
      if (columnsAreFinal && index.rowCounts.length === 0) await target.checkColumns(columns);
      if (!columnsAreFinal && index.rowCounts.length === CHUNKS_BEFORE_DOUBT) {
        await target.checkColumns(columns).catch((error) => context.warn(`${messageOf(error)} ${READING_ON}`));
      }
      await objects.put(chunkFile(request, { ...target, chunk: index.rowCounts.length }), bytes);
      index.rowCounts.push(rowCount);
      if (index.bytes !== undefined) index.bytes += bytes.length;
      Object.assign(index, { columns, cursor, isJson: format === 'json' || undefined });
      context.onRead?.(rowCount);
      if (target.mustStop()) return save().then(() => index);
      if (clock.now() - savedAt < SAVE_EVERY_MS) continue;
      await save();
      savedAt = clock.now();
    }
    Object.assign(index, { complete: true, cursor: undefined });
    await save();
  }
  try {
    if (index.rowCounts.length > 0) await target.checkColumns(index.columns);
  } catch (error) {
    const columns = index.isJson && (await target.completeColumns(index.columns));
    if (!columns) throw error;
    index.columns = columns;
    await save();
  }
  if (!job.dedupe && index.origin === undefined) {
    const { origin, oldUri = origin } = target.place;
    if (countsRepeats(job, index)) index.withRepeats = await writeRepeats(context, request, target, index);
    Object.assign(index, { origin, oldUri });
    await save();
  }
  return index;
}

/** Notes the rows that repeat an earlier row's request, which a worker cannot see from its chunk. Returns their chunks. */
async function writeRepeats(
  { job, objects, warn }: Context,
  request: RunRequest,
  target: SplitTarget,
  { uri, fileBase, columns, rowCounts }: ChunkIndex,
): Promise<number[]> {
  const counter = new RepeatCounter(job, target.task, { uri, fileBase });
  const withRepeats: number[] = [];
  let firstRow = 1;
  for (const [chunk, rowCount] of rowCounts.entries()) {
    if (firstRow > MAX_COUNTED_ROWS) {
      if (job.id === undefined && target.task.writes) warn(`${uri}: ${BY_NUMBER}`);
      break;
    }
    const part = { ...target, chunk };
    const stored = await objects.get(chunkFile(request, part));
    if (!stored) throw missingWorkFile(chunkFile(request, part));
    const repeats = await counter.count(await openChunk(stored.bytes), columns, firstRow);
    firstRow += rowCount;
    if (repeats.length === 0) continue;
    await writeDocument<Repeats>(objects, repeatsFile(request, part), { format: 1, repeats });
    withRepeats.push(chunk);
  }
  return withRepeats;
}
