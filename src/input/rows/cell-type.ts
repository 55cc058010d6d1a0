import { type Cell, ExactNumber } from '../../table/value-type.ts';

/** `bigint` is an integer that fits 64 bits but not a double. `json` is a nested value of no one shape. */
export type CellType = Scalar | 'json' | { list: CellType } | { struct: Member[] };
type Scalar = 'null' | 'text' | 'boolean' | 'integer' | 'bigint' | 'number' | 'date' | 'datetime';

interface Member {
  name: string;
  type: CellType;
}

/** An object with more keys is a dictionary rather than a record. */
const MAX_MEMBERS = 200;
const MAX_DEPTH = 10;

/** Pairs of types of which the second holds every value of the first. */
const WIDENINGS: [CellType, CellType][] = [
  ['integer', 'bigint'],
  ['integer', 'number'],
  ['date', 'datetime'],
];

export function typeOfCell(cell: Cell): CellType {
  return exactType(cell, 0) ?? (typeof cell === 'object' && !(cell instanceof ExactNumber) ? 'json' : 'text');
}

/** The type that holds the values of both without loss. Text holds anything. */
export function commonType(a: CellType, b: CellType): CellType {
  const isNested = (type: CellType): boolean => type === 'json' || typeof type === 'object';
  return unite(a, b) ?? (isNested(a) && isNested(b) ? 'json' : 'text');
}

/** Undefined where Parquet has no type for the value. */
function exactType(cell: Cell, depth: number): CellType | undefined {
  if (typeof cell === 'string') return 'text';
  if (typeof cell === 'number') return Number.isSafeInteger(cell) ? 'integer' : 'number';
  if (typeof cell === 'bigint') return BigInt.asIntN(64, cell) === cell ? 'bigint' : undefined;
  if (typeof cell === 'boolean') return 'boolean';
  if (cell === null) return 'null';
  if (cell instanceof ExactNumber || depth === MAX_DEPTH) return undefined;

  if (Array.isArray(cell)) {
    let list: CellType | undefined = 'null';
    for (const item of cell) {
      const type = exactType(item, depth + 1);
      list = list && type && unite(list, type);
    }
    return list && { list };
  }
  const struct = Object.entries(cell).map(([name, value]) => ({ name, type: exactType(value, depth + 1) }));
  return struct.every((member): member is Member => member.type !== undefined) ? recordOf(struct) : undefined;
}

function unite(a: CellType, b: CellType): CellType | undefined {
  if (a === b || b === 'null') return a;
  if (a === 'null') return b;
  if (typeof a === 'string' || typeof b === 'string') {
    return WIDENINGS.find((pair) => pair.includes(a) && pair.includes(b))?.[1];
  }
  if ('list' in a || 'list' in b) {
    const list = 'list' in a && 'list' in b ? unite(a.list, b.list) : undefined;
    return list && { list };
  }
  const members = new Map(a.struct.map(({ name, type }) => [name, type]));
  for (const { name, type } of b.struct) {
    const united = unite(members.get(name) ?? 'null', type);
    if (!united) return undefined;
    members.set(name, united);
  }
  return recordOf([...members].map(([name, type]) => ({ name, type })));
}

/** Query engines need each field of a struct to have a name of its own, whatever its case. */
function recordOf(struct: Member[]): CellType | undefined {
  const names = new Set(struct.map(({ name }) => name.toLowerCase()));
  return names.size === struct.length && !names.has('') && names.size <= MAX_MEMBERS ? { struct } : undefined;
}
