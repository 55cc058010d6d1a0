import type { ColumnType, ScalarType, TypedField } from './column-type.ts';
import { ownGetter, setOwn } from './own.ts';
import type { Cell, Row } from './value-type.ts';

type CellReader = (type: ColumnType) => (stored: unknown) => Cell;

/** A value is in Parquet's variant encoding, or shredded into typed columns, or for an object some of each. */
interface Shredded {
  metadata?: Uint8Array;
  value?: Uint8Array | null;
  typed_value?: unknown;
}

const integer = (bits: number): ScalarType => ({ kind: 'integer', bits, signed: true });
const timestamp = (unit: 'us' | 'ns', utc: boolean): ScalarType => ({ kind: 'timestamp', unit, utc });

/** The primitives that are little-endian integers, by their id: their type and their length. */
const INTEGER_PRIMITIVES: Record<number, [ScalarType, number]> = {
  3: [integer(8), 1],
  4: [integer(16), 2],
  5: [integer(32), 4],
  6: [integer(64), 8],
  11: [{ kind: 'date' }, 4],
  12: [timestamp('us', true), 8],
  13: [timestamp('us', false), 8],
  17: [{ kind: 'time', unit: 'us', utc: false }, 8],
  18: [timestamp('ns', true), 8],
  19: [timestamp('ns', false), 8],
};

/** From the stored fields of a variant to its cell. */
export function variantReader(fields: TypedField[], cellReader: CellReader): (stored: Shredded) => Cell {
  const readShredded = (group: TypedField[], stored: Shredded | null, keys: string[]): Cell | undefined => {
    const encoded = stored?.value ? readValue(Buffer.from(stored.value), keys, cellReader) : undefined;
    const type = group.find((field) => field.name === 'typed_value')?.type;
    const typed = stored?.typed_value ?? null;
    if (!type || typed === null) return encoded;
    if (type.kind === 'list') {
      return (typed as Shredded[]).map((item) => readShredded(fieldsOf(type.element), item, keys) ?? null);
    }
    if (type.kind !== 'struct') return cellReader(type)(typed);
    const object = (encoded ?? {}) as Row;
    for (const field of type.fields) {
      const cell = readShredded(fieldsOf(field.type), ownGetter(field.name)(typed) as Shredded | null, keys);
      if (cell !== undefined) setOwn(object, field.name, cell);
    }
    // Sorted like the keys of an encoded object, so that the prompt does not depend on how a file was shredded.
    return Object.fromEntries(Object.entries(object).sort(([a], [b]) => (a < b ? -1 : 1)));
  };
  return (stored) => readShredded(fields, stored, readKeys(Buffer.from(stored.metadata ?? [1, 0, 0]))) ?? null;
}

function fieldsOf(type: ColumnType): TypedField[] {
  return type.kind === 'struct' ? type.fields : [];
}

function readKeys(metadata: Buffer): string[] {
  const width = (metadata.readUInt8() >> 6) + 1;
  const count = metadata.readUIntLE(1, width);
  const offset = (index: number): number =>
    1 + (count + 2) * width + metadata.readUIntLE(1 + (index + 1) * width, width);
  const keys: string[] = [];
  while (keys.length < count) keys.push(metadata.toString('utf8', offset(keys.length), offset(keys.length + 1)));
  return keys;
}

function readValue(bytes: Buffer, keys: string[], cellReader: CellReader): Cell {
  const [PRIMITIVE, SHORT_STRING, OBJECT] = [0, 1, 2];
  const [basicType, header] = [bytes.readUInt8() & 3, bytes.readUInt8() >> 2];
  if (basicType === PRIMITIVE) return readPrimitive(header, bytes.subarray(1), cellReader);
  if (basicType === SHORT_STRING) return bytes.toString('utf8', 1, 1 + header);

  const isObject = basicType === OBJECT;
  const countWidth = header & (isObject ? 16 : 4) ? 4 : 1;
  const keyWidth = isObject ? ((header >> 2) & 3) + 1 : 0;
  const offsetWidth = (header & 3) + 1;
  const count = bytes.readUIntLE(1, countWidth);
  const offsetsAt = 1 + countWidth + count * keyWidth;
  const valuesAt = offsetsAt + (count + 1) * offsetWidth;
  const items: Cell[] = [];
  while (items.length < count) {
    const offset = bytes.readUIntLE(offsetsAt + items.length * offsetWidth, offsetWidth);
    items.push(readValue(bytes.subarray(valuesAt + offset), keys, cellReader));
  }
  if (!isObject) return items;
  return Object.fromEntries(
    items.map((item, index) => [keys[bytes.readUIntLE(1 + countWidth + index * keyWidth, keyWidth)], item]),
  );
}

function readPrimitive(id: number, bytes: Buffer, cellReader: CellReader): Cell {
  const [type, length = 0] = INTEGER_PRIMITIVES[id] ?? [];
  if (type) return cellReader(type)(length === 8 ? bytes.readBigInt64LE() : bytes.readIntLE(0, length));
  switch (id) {
    case 0:
      return null;
    case 1:
    case 2:
      return id === 1;
    case 7:
      return bytes.readDoubleLE();
    case 8:
    case 9:
    case 10: {
      const digits = Buffer.from(bytes.subarray(1, 1 + 2 ** (id - 6))).reverse();
      const unscaled = BigInt.asIntN(digits.length * 8, BigInt(`0x${digits.toString('hex')}`));
      return cellReader({ kind: 'decimal', precision: 38, scale: bytes.readUInt8() })(unscaled);
    }
    case 14:
      return cellReader({ kind: 'float32' })(bytes.readFloatLE());
    case 15:
    case 16:
      return cellReader({ kind: id === 15 ? 'binary' : 'text' })(bytes.subarray(4, 4 + bytes.readUInt32LE()));
    case 20:
      return cellReader({ kind: 'uuid' })(bytes.subarray(0, 16));
    default:
      throw new Error(`a variant holds a value of the unknown type ${id}`);
  }
}
