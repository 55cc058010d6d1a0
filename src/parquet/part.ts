import { columnTypeOf } from '../table/column-type.ts';
import type { Column } from '../table/columns.ts';
import { storeCell } from '../table/store-cells.ts';
import type { Field, Row } from '../table/value-type.ts';
import type { Chunk } from './chunk.ts';
import { openChunk } from './open-chunk.ts';
import { type ColumnData, writeParquet } from './write/write-parquet.ts';

/**
 * Encodes a part, which is one file of the output: the chunk's rows in the run's `columns`, and then the `added`
 * columns. With `indexes`, only those rows are written, and the added values line up with `indexes`.
 */
export async function writePart(
  chunk: Chunk,
  columns: Column[],
  added: (Field & { values: unknown[] })[],
  indexes?: number[],
): Promise<Uint8Array> {
  const rowCount = indexes?.length ?? chunk.rowCount;
  const data: ColumnData[] = [];
  for (const column of columns) data.push(await chunk.column(column, indexes));
  for (const { name, type, values } of added) {
    if (values.length !== rowCount) throw new RangeError(`${name} has ${values.length} values for ${rowCount} rows`);
    data.push({ name, type: columnTypeOf(type), values, store: storeCell });
  }
  return writeParquet(data, rowCount);
}

export async function readPart(bytes: Uint8Array, columns?: string[]): Promise<Row[]> {
  return (await openChunk(bytes)).rows(columns);
}

/** Reads back the added columns of a part: for each field, the values as `writePart` was given them. */
export async function readAdded(bytes: Uint8Array, fields: Field[]): Promise<unknown[][]> {
  const [chunk, { addedValueReader }] = await Promise.all([openChunk(bytes), import('../table/read-cells.ts')]);
  const columns: unknown[][] = [];
  for (const field of fields) {
    const type = columnTypeOf(field.type);
    columns.push((await chunk.column({ name: field.name, type })).values.map(addedValueReader(type)));
  }
  return columns;
}
