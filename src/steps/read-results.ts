import { ObjectChangedError } from '../errors.ts';
import { fromColumns, resultFields } from '../output/result-columns.ts';
import { streamAdded } from '../parquet/index.ts';
import { type ObjectInfo, type ObjectStore, readRange } from '../stores/object-store.ts';
import type { RowResult } from '../table/row-result.ts';
import type { ByteSource } from '../table/stored-file.ts';
import type { Field, Row } from '../table/value-type.ts';

/** As many of a chunk's results as fit in memory. */
export interface ResultGroup {
  /** Where each result's row is in the chunk. */
  positions: number[];
  results: RowResult[];
}

/** Reads the results in a part of any size, with their rows' cells in the input `columns`. */
export async function* readResults(
  objects: ObjectStore,
  part: ObjectInfo,
  result: Field,
  firstRow: number,
  columns?: string[],
): AsyncGenerator<ResultGroup & { rows: Row[] }> {
  for await (const { added, rows } of streamAdded(partSource(objects, part), resultFields(result), columns)) {
    const results = fromColumns(added);
    yield { positions: results.map(({ meta }) => meta.row - firstRow), results, rows };
  }
}

export function partSource(objects: ObjectStore, part: ObjectInfo): ByteSource {
  return { size: part.size, read: (start, end) => readPartRange(objects, part, start, end) };
}

/** On disk, writing or publishing a part links to it. That changes its `etag` and not its bytes, so reading goes on. */
async function readPartRange(objects: ObjectStore, part: ObjectInfo, start: number, end: number): Promise<Uint8Array> {
  try {
    return await readRange(objects, part, start, end);
  } catch (error) {
    const now = error instanceof ObjectChangedError ? await objects.stat(part.uri) : undefined;
    if (!now?.fileId || now.fileId !== part.fileId || now.modifiedAt !== part.modifiedAt) throw error;
    return readPartRange(objects, now, start, end);
  }
}
