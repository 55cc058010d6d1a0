import { partFile, partialFile } from '../output/layout.ts';
import type { Chunk } from '../parquet/index.ts';
import type { ObjectStore } from '../stores/object-store.ts';
import { cellText } from '../table/cell-text.ts';
import type { RowResult } from '../table/row-result.ts';
import type { Field } from '../table/value-type.ts';
import type { ResultSpool } from '../worker/answer-rows.ts';
import { readResults } from './read-results.ts';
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
  spool?: ResultSpool,
): Promise<RowResult[]> {
  const part = (await objects.stat(partFile(out, earlier))) ?? (await objects.stat(partialFile(out, earlier)));
  if (!part) return [];
  const rowsNow = await chunk.rows(columns);

  const kept: RowResult[] = [];
  for await (const { positions, results, rows } of readResults(objects, part, result, earlier.firstRow, columns)) {
    for (const [index, result] of results.entries()) {
      const position = positions[index] as number;
      const [then, now] = [rows[index], rowsNow[position]];
      // A skipped row is judged again, since `where` may have changed.
      if (result.status !== 'ok' || !then || !now) continue;
      if (columns.every((name) => cellText(then[name]) === cellText(now[name])))
        kept[position] = spool?.keep(position, result) ?? result;
    }
    await spool?.untilRoom();
  }
  return kept;
}
