import { partFile, partialFile } from '../output/layout.ts';
import { fromColumns, resultFields } from '../output/result-columns.ts';
import { type Chunk, readAdded, readPart } from '../parquet/index.ts';
import type { ObjectStore } from '../stores/object-store.ts';
import { cellText } from '../table/cell-text.ts';
import type { RowResult } from '../table/row-result.ts';
import type { Field } from '../table/value-type.ts';
import type { ChunkPointer } from './request.ts';

/**
 * Under `--retry-failed`: the good rows of the earlier version's part, by position in the chunk. The same bytes can
 * split into other rows under other `input` settings, so an answer is kept only where the row's cells are the same.
 */
export async function keptResults(
  objects: ObjectStore,
  out: string,
  earlier: ChunkPointer,
  { chunk, columns, result }: { chunk: Chunk; columns: string[]; result: Field },
): Promise<RowResult[]> {
  const stored = (await objects.get(partFile(out, earlier))) ?? (await objects.get(partialFile(out, earlier)));
  if (!stored) return [];
  const results = fromColumns(await readAdded(stored.bytes, resultFields(result)));
  const [rowsThen, rowsNow] = [await readPart(stored.bytes, columns), await chunk.rows(columns)];

  const kept: RowResult[] = [];
  for (const [index, result] of results.entries()) {
    const position = result.meta.row - earlier.firstRow;
    const [then, now] = [rowsThen[index], rowsNow[position]];
    // A skipped row is judged again, since `where` may have changed.
    if (result.status !== 'ok' || !then || !now) continue;
    if (columns.every((name) => cellText(then[name]) === cellText(now[name]))) kept[position] = result;
  }
  return kept;
}
