import { columnTypeOf } from '../table/column-type.ts';
import type { Column } from '../table/columns.ts';
import { storeCell } from '../table/store-cells.ts';
import type { ByteSource } from '../table/stored-file.ts';
import type { Field, Row } from '../table/value-type.ts';
import type { Chunk } from './chunk.ts';
import { openChunk } from './open-chunk.ts';
import { type ColumnData, type RowGroupData, streamParquet, writeParquet } from './write/write-parquet.ts';

type AddedColumn = Field & { values: unknown[] };

/**
 * Encodes a part, which is one file of the output: the chunk's rows in the run's `columns`, and then the `added`
 * columns. With `indexes`, only those rows are written, and the added values line up with `indexes`.
 */
export async function writePart(
  chunk: Chunk,
  columns: Column[],
  added: AddedColumn[],
  indexes?: number[],
): Promise<Uint8Array> {
  const group = await rowGroupOf(chunk, columns, added, indexes);
  return writeParquet(group.columns, group.rowCount);
}

/** `writePart` for a part that is too large for memory. Each of the `groups` becomes a row group. */
export function streamPart(
  chunk: Chunk,
  columns: Column[],
  groups: AsyncIterable<{ added: AddedColumn[]; indexes: number[] }>,
): AsyncGenerator<Uint8Array> {
  async function* rowGroups(): AsyncGenerator<RowGroupData> {
    for await (const { added, indexes } of groups) yield rowGroupOf(chunk, columns, added, indexes);
  }
  return streamParquet(rowGroups());
}

async function rowGroupOf(
  chunk: Chunk,
  columns: Column[],
  added: AddedColumn[],
  indexes?: number[],
): Promise<RowGroupData> {
  const rowCount = indexes?.length ?? chunk.rowCount;
  const data: ColumnData[] = [];
  for (const column of columns) data.push(await chunk.column(column, indexes));
  for (const { name, type, values } of added) {
    if (values.length !== rowCount) throw new RangeError(`${name} has ${values.length} values for ${rowCount} rows`);
    data.push({ name, type: columnTypeOf(type), values, store: storeCell });
  }
  return { columns: data, rowCount };
}

export async function readPart(bytes: Uint8Array, columns?: string[]): Promise<Row[]> {
  return (await openChunk(bytes)).rows(columns);
}

/**
 * Reads back a part of any size, a few rows at a time. `added` holds each field's values as `writePart` was given them,
 * and `rows` the cells in the input `columns`.
 */
export async function* streamAdded(
  source: ByteSource,
  fields: Field[],
  columns: string[] = [],
): AsyncGenerator<{ added: unknown[][]; rows: Row[] }> {
  const { addedValueReader } = await import('../table/read-cells.ts');
  for await (const piece of streamChunks(source, [...columns, ...fields.map(({ name }) => name)])) {
    const added: unknown[][] = [];
    for (const field of fields) {
      const type = columnTypeOf(field.type);
      added.push((await piece.column({ name: field.name, type })).values.map(addedValueReader(type)));
    }
    yield { added, rows: await piece.rows(columns) };
  }
}

/** Reads some columns of a part of any size, a few rows at a time. */
export async function* streamChunks(source: ByteSource, columns: string[]): AsyncGenerator<Chunk> {
  const [{ openParquet }, { storedChunk }] = await Promise.all([
    import('./read/read-parquet.ts'),
    import('./parquet-chunk.ts'),
  ]);
  const file = await openParquet(source);
  const wanted = new Set(columns);
  const layouts = file.columns.filter(({ name }) => wanted.has(name));
  for await (const values of file.read(layouts)) {
    yield storedChunk(layouts, values[0]?.length ?? 0, async (layout) => values[layouts.indexOf(layout)] ?? []);
  }
}
