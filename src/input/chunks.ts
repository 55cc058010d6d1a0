import { encodeCellChunk } from '../parquet/index.ts';
import { columnOf } from '../table/columns.ts';
import type { Cell } from '../table/value-type.ts';
import { type CellType, commonType } from './rows/cell-type.ts';
import type { ParsedRows } from './rows/reader.ts';
import type { SourceFile, SplitChunk, SplitOptions } from './rows/source.ts';

export interface ChunkCursor {
  /** Where the reader can start again, at or before the end of the chunk. */
  restart: unknown;
  /** How many rows after `restart` are in chunks already. */
  skip: number;
  /** Rows of the source so far. */
  rows: number;
  types: CellType[];
}

/** Cuts a reader's rows into chunks, and infers each column's type on the way. */
export async function* toChunks(
  reader: AsyncIterable<ParsedRows>,
  partition: SourceFile['partition'],
  options: SplitOptions,
  from?: ChunkCursor,
): AsyncGenerator<SplitChunk> {
  const { limit = Number.POSITIVE_INFINITY, maxChunkBytes } = options;
  const types = [...(from?.types ?? [])];
  let toSkip = from?.skip ?? 0;
  let done = from?.rows ?? 0;
  let rows: Cell[][] = [];
  let size = 0;
  let latest: ParsedRows | undefined;
  let taken = 0;

  const wanted = (): number => Math.min(options.rowsPerChunk(done), limit - done);
  const cut = (parsed: ParsedRows): SplitChunk => {
    const folders = Object.entries(partition).filter(([key]) => !parsed.names.includes(key));
    const keys = folders.map(([key]) => key);
    const values: Cell[] = folders.map(([, value]) => value);
    done += rows.length;
    const chunk = {
      // A row may lack its last cells, so the values of `key=value` folders go in front. Columns are matched by name.
      bytes: encodeCellChunk(
        [...keys, ...parsed.names],
        keys.length > 0 ? rows.map((row) => [...values, ...row]) : rows,
      ),
      rowCount: rows.length,
      columns: [
        ...parsed.names.map((name, index) => columnOf(name, parsed.types ? (types[index] ?? 'null') : 'text')),
        ...keys.map((key) => columnOf(key, 'text')),
      ],
      columnsAreFinal: parsed.columnsAreFinal ?? false,
      cursor: { restart: parsed.restart, skip: taken, rows: done, types: [...types] } satisfies ChunkCursor,
    };
    rows = [];
    size = 0;
    return chunk;
  };

  if (from && done >= limit) return;
  let maxRows = wanted();
  for await (const parsed of reader) {
    latest = parsed;
    taken = Math.min(toSkip, parsed.rows.length);
    toSkip -= taken;
    while (taken < parsed.rows.length && done < limit) {
      const row = parsed.rows[taken] as Cell[];
      parsed.types?.[taken]?.forEach((type, index) => {
        types[index] = commonType(types[index] ?? 'null', type);
      });
      rows.push(row);
      size += sizeOf(row);
      taken++;
      if (rows.length >= maxRows || size >= maxChunkBytes) {
        yield cut(parsed);
        maxRows = wanted();
      }
    }
    if (done >= limit) break;
  }
  const isHeaderOnly = !from && done === 0 && (latest?.names.length ?? 0) > 0;
  if (latest && (rows.length > 0 || isHeaderOnly)) yield cut(latest);
}

/** Roughly the bytes that a cell takes in a chunk. */
function sizeOf(cell: Cell): number {
  if (typeof cell === 'string') return cell.length + 3;
  if (cell === null || typeof cell !== 'object') return 8;
  let size = 2;
  for (const member of Array.isArray(cell) ? cell : Object.entries(cell)) size += sizeOf(member);
  return size;
}
