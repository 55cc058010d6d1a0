import { partitionValue } from '../delta/partition.ts';
import { InvalidInputError, messageOf } from '../errors.ts';
import { ColumnError, openParquet, type ParquetFile, writeParquet } from '../parquet/index.ts';
import type { ObjectStore } from '../stores/object-store.ts';
import { readRange } from '../stores/object-store.ts';
import type { Column } from '../table/columns.ts';
import { convertValues } from '../table/convert.ts';
import { MAX_COLUMNS, sizeText } from './rows/limits.ts';
import type { SourceFile, SplitChunk, SplitOptions } from './rows/source.ts';

/** Room for a document or an image in a binary column. */
const MAX_ROW_BYTES = 64 * 1024 ** 2;

const NO_ROWS: ParquetFile = { columns: [], rowCount: 0, async *read() {} };

/** A column of the source, and how to get its values from what was decoded of the file. */
interface SourceColumn {
  column: Column;
  values(decoded: unknown[][], rowCount: number): unknown[];
}

/** Cuts a Parquet file into chunks, which are small Parquet files. The cursor is the number of rows before it. */
export async function* readParquetChunks(
  objects: ObjectStore,
  source: SourceFile,
  options: SplitOptions,
): AsyncGenerator<SplitChunk> {
  // A failure of the store is kept apart, so that it is not reported as damage to the file.
  let storeFailure: unknown;
  const read = (start: number, end: number): Promise<Uint8Array> =>
    readRange(objects, source.object, start, end).catch((error: unknown) => {
      storeFailure = error;
      throw error;
    });
  try {
    const file = source.table?.empty ? NO_ROWS : await openParquet({ size: source.object.size, read });
    yield* cut(file, source, options);
  } catch (cause) {
    if (storeFailure) throw storeFailure;
    if (cause instanceof InvalidInputError) throw cause;
    throw new InvalidInputError(
      `${source.object.uri} cannot be read as Parquet: ${messageOf(cause)}. Export it again, or leave it out.`,
      { cause },
    );
  }
}

async function* cut(file: ParquetFile, source: SourceFile, options: SplitOptions): AsyncGenerator<SplitChunk> {
  const { uri } = source.object;
  if (file.columns.length === 0 && file !== NO_ROWS) throw new Error('it has no columns');
  if (file.columns.length > MAX_COLUMNS) {
    throw new InvalidInputError(`${uri} has more than ${MAX_COLUMNS} columns. Export only those that you need.`);
  }
  if (options.cursor === undefined) warnOfUnknownTypes(file, uri, options);

  const sourceColumns = columnsOf(file, source);
  const columns = sourceColumns.map(({ column }) => column);
  const end = Math.min(file.rowCount, options.limit ?? Number.POSITIVE_INFINITY);
  let row = (options.cursor as number | undefined) ?? 0;
  const emptyChunk = (): { values: unknown[][]; start: number; maxRows: number; size: number } => ({
    values: columns.map(() => []),
    start: row,
    maxRows: options.rowsPerChunk(row),
    size: 0,
  });
  let chunk = emptyChunk();
  const endChunk = async (): Promise<SplitChunk> => {
    const rowCount = row - chunk.start;
    const data = columns.map((column, at) => ({ ...column, values: chunk.values[at] ?? [] }));
    chunk = emptyChunk();
    return { bytes: await writeParquet(data, rowCount), rowCount, columns, columnsAreFinal: true, cursor: row };
  };

  if (row >= end) {
    if (options.cursor === undefined) yield endChunk();
    return;
  }
  for await (const decoded of file.read(file.columns, row)) {
    const count = decoded[0]?.length ?? 0;
    const byColumn = sourceColumns.map((column) => column.values(decoded, count));
    for (let index = 0; index < count; index++) {
      let size = 0;
      for (let at = 0; at < byColumn.length; at++) {
        const value = byColumn[at]?.[index];
        chunk.values[at]?.push(value);
        size += sizeOf(value);
      }
      row++;
      if (size > MAX_ROW_BYTES) {
        throw new InvalidInputError(
          `${uri}: row ${row} is larger than ${sizeText(MAX_ROW_BYTES)}. Shorten it, or leave it out.`,
        );
      }
      chunk.size += size;
      if (row === end || row - chunk.start >= chunk.maxRows || chunk.size >= options.maxChunkBytes) yield endChunk();
      if (row === end) return;
    }
  }
}

function warnOfUnknownTypes(file: ParquetFile, uri: string, options: SplitOptions): void {
  for (const { name, leaves } of file.columns) {
    if (!leaves.some((leaf) => leaf.unknownType)) continue;
    options.warn(`${uri}: column "${name}" is marked with an unknown type. Its values are kept, without the mark.`);
  }
}

function columnsOf(file: ParquetFile, { table, partition }: SourceFile): SourceColumn[] {
  const stored = new Map(file.columns.map(({ name, type }, at) => [name, { type, at }]));
  const constant = (column: Column, value: unknown): SourceColumn => ({
    column,
    values: (_, rowCount) => new Array(rowCount).fill(value),
  });
  const fromFile = (column: Column): SourceColumn => {
    const own = stored.get(column.name);
    if (!own) return constant(column, null);
    return {
      column,
      values(decoded) {
        try {
          return convertValues(decoded[own.at] ?? [], own.type, column.type);
        } catch (error) {
          throw new ColumnError(column.name, error);
        }
      },
    };
  };

  // A table's schema decides: its older files may lack a column, or keep it in a narrower type.
  if (table) {
    const values = new Map(Object.entries(partition));
    return table.columns.map((column) => {
      const text = values.get(column.name);
      return text === undefined ? fromFile(column) : constant(column, partitionValue(column.type, text));
    });
  }
  const folders = Object.entries(partition).filter(([name]) => !stored.has(name));
  return [
    ...file.columns.map(({ name, type }) => fromFile({ name, type })),
    ...folders.map(([name, value]) => constant({ name, type: { kind: 'text' } }, value)),
  ];
}

/** Roughly, in bytes. */
function sizeOf(stored: unknown): number {
  if (typeof stored === 'string' || stored instanceof Uint8Array) return 4 + stored.length;
  if (typeof stored !== 'object' || stored === null) return 8;
  let size = 4;
  for (const item of Array.isArray(stored) ? stored : Object.values(stored)) size += sizeOf(item);
  return size;
}
