import { InvalidInputError } from '../../errors.ts';
import { findJobSources } from '../../input/job-sources.ts';
import { fileBaseOf } from '../../input/rows/source.ts';
import { type Chunk, openChunk } from '../../parquet/index.ts';
import type { Column } from '../../table/columns.ts';
import type { Task } from '../../tasks/task.ts';
import type { Context } from '../../worker/context.ts';
import { countsRepeats, RepeatCounter } from '../../worker/repeats.ts';
import type { RowSource } from '../../worker/row-reader.ts';
import { firstOrigin, rememberedOrigin } from '../origin.ts';
import { progressOf } from '../progress.ts';
import { checkLimit } from '../request.ts';
import { absentKeysAmong, chunksOf } from '../split/split-source.ts';
import type { RunOptions } from './run.ts';

/** About 100,000 rows. A column that has not appeared by then is taken to be missing. */
const MAX_HELD_CHUNKS = 24;

/** The options of `run` that do not concern an output. */
export type ScanOptions = Omit<RunOptions, 'out' | 'overwrite' | 'retryFailed' | 'refresh'>;

export interface ScannedChunk<Bound> {
  uri: string;
  chunk: Chunk;
  firstRow: number;
  bound: Bound;
}

/**
 * Reads the input as a run would, but writes nothing. `bind` matches the caller to a source's columns.
 * A column of JSON may first appear late, so chunks are held back until `bind` accepts the columns or the source ends.
 */
export async function* scanInput<Bound>(
  context: Context,
  task: Task,
  { input, limit, onProgress }: ScanOptions,
  bind: (columns: Column[], source: RowSource) => Promise<Bound>,
): AsyncGenerator<ScannedChunk<Bound>> {
  const inputs = [input ?? []].flat();
  if (inputs.length === 0) throw new InvalidInputError('Give an input: a file, a folder, a glob or an s3:// URI.');
  checkLimit(limit);

  let rows = 0;
  const files = await findJobSources(context, inputs);
  const absentKeys = absentKeysAmong(context, files);
  for (const file of files) {
    if (rows === limit) return;
    const { uri } = file.object;
    const origin = (await rememberedOrigin(context, file)) ?? (await firstOrigin(context, file));
    const source = {
      uri,
      table: file.table?.root,
      origin,
      fileBase: fileBaseOf(file),
      repeats: new Map<number, number>(),
    };
    const counter = countsRepeats(context.job, source)
      ? new RepeatCounter(context.job, task, { uri, fileBase: source.fileBase })
      : undefined;
    const rowsBefore = rows;
    const held: { bytes: Uint8Array; firstRow: number }[] = [];
    async function* release(columns: Column[], bound: Bound): AsyncGenerator<ScannedChunk<Bound>> {
      for (const { bytes, firstRow } of held.splice(0)) {
        const chunk = await openChunk(bytes);
        for (const repeat of (await counter?.count(chunk, columns, firstRow)) ?? []) source.repeats.set(...repeat);
        yield { uri, chunk, firstRow, bound };
      }
    }
    let refused: { error: unknown; columns: Column[]; isJson: boolean } | undefined;
    for await (const { bytes, rowCount, columns, columnsAreFinal, format } of chunksOf(
      context,
      file,
      limit && limit - rows,
    )) {
      context.signal?.throwIfAborted();
      held.push({ bytes, firstRow: rows - rowsBefore + 1 });
      rows += rowCount;
      onProgress?.(progressOf('reading', rows));
      let bound: Bound;
      try {
        bound = await bind(columns, source);
      } catch (error) {
        if (columnsAreFinal || held.length > MAX_HELD_CHUNKS) throw error;
        refused = { error, columns, isJson: format === 'json' };
        continue;
      }
      yield* release(columns, bound);
    }
    if (!refused || held.length === 0) continue;
    const columns = refused.isJson && (await absentKeys.complete(file, refused.columns, (all) => bind(all, source)));
    if (!columns) throw refused.error;
    yield* release(columns, await bind(columns, source));
  }
}
