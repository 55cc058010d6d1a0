import { setOwn } from '../table/own.ts';
import { storeCell } from '../table/store-cells.ts';
import { type Cell, ExactNumber, type Row } from '../table/value-type.ts';
import { type Chunk, pick, toRows } from './chunk.ts';

/** A cell that JSON holds exactly, or an array that begins with a tag. */
type Packed = null | string | number | boolean | [Tag, ...Packed[]];
type Tag = 'list' | 'object' | 'bigint' | 'exact' | 'number';

interface CellFile {
  format: 1;
  names: string[];
  rows: Packed[][];
}

/** Rows that are shorter than `names` end in nulls. */
export function encodeCellChunk(names: string[], rows: Cell[][]): Uint8Array {
  const packed = rows.map((row) => (row.every(isPlain) ? row : row.map(pack)));
  return Buffer.from(JSON.stringify({ format: 1, names, rows: packed } satisfies CellFile));
}

export function openJsonChunk(bytes: Uint8Array): Chunk {
  const { names, rows }: CellFile = JSON.parse(new TextDecoder().decode(bytes));
  const positions = new Map(names.map((name, position) => [name, position]));
  const cells = (name: string, indexes?: number[]): Cell[] => {
    const position = positions.get(name);
    return pick(rows, indexes).map((row) => (position === undefined ? null : unpack(row[position] ?? null)));
  };
  return {
    rowCount: rows.length,
    rows: async (columns = names, indexes) =>
      toRows(
        columns.map((name) => ({ name, cells: cells(name, indexes) })),
        (indexes ?? rows).length,
      ),
    column: async ({ name, type }, indexes) => ({ name, type, values: cells(name, indexes), store: storeCell }),
  };
}

function isPlain(cell: Cell | undefined): cell is null | string | number | boolean {
  if (typeof cell === 'number') return Number.isFinite(cell) && !Object.is(cell, -0);
  return typeof cell === 'string' || typeof cell === 'boolean' || cell === null || cell === undefined;
}

function pack(cell: Cell): Packed {
  if (typeof cell === 'number' && !isPlain(cell)) return ['number', cell === 0 ? '-0' : String(cell)];
  if (isPlain(cell)) return cell;
  if (typeof cell === 'bigint') return ['bigint', String(cell)];
  if (cell instanceof ExactNumber) return ['exact', cell.digits];
  if (Array.isArray(cell)) return ['list', ...cell.map(pack)];
  return ['object', ...Object.entries(cell).flatMap(([key, value]) => [key, pack(value)])];
}

function unpack(packed: Packed): Cell {
  if (packed === null || typeof packed !== 'object') return packed;
  const [tag, ...items] = packed;
  switch (tag) {
    case 'number':
      return Number(items[0]);
    case 'bigint':
      return BigInt(items[0] as string);
    case 'exact':
      return new ExactNumber(items[0] as string);
    case 'list':
      return items.map(unpack);
    case 'object': {
      const object: Row = {};
      for (let at = 0; at < items.length; at += 2) setOwn(object, items[at] as string, unpack(items[at + 1] ?? null));
      return object;
    }
  }
}
