import { isUtf8 } from 'node:buffer';
import { cellText } from './cell-text.ts';
import type { ColumnType, ScalarType } from './column-type.ts';
import { ownGetter, setOwn } from './own.ts';
import { dateText, durationText, int96Nanos, NANOS_PER, timestampText, timeText } from './time-text.ts';
import { type Cell, ExactNumber, type Row } from './value-type.ts';
import { variantReader } from './variant-cells.ts';

// A stored value is whatever its type says, which the compiler cannot follow.
// biome-ignore lint/suspicious/noExplicitAny: see above
type Reader = (stored: any) => Cell;

/** From a stored value to the cell as a person would write it. */
export function cellReader(type: ColumnType): Reader {
  return nestedReader(type, scalarReader);
}

/** From a stored value of an added column back to the value that rowcall wrote. */
export function addedValueReader(type: ColumnType): Reader {
  return nestedReader(type, (scalar) => {
    if (scalar.kind === 'text' && scalar.json) return (bytes) => JSON.parse(textOf(bytes));
    if (scalar.kind === 'timestamp') return (micros) => Number(micros / 1000n);
    return scalar.kind === 'float32' ? Number : scalarReader(scalar);
  });
}

function nestedReader(type: ColumnType, scalar: (type: ScalarType) => Reader): Reader {
  const read = nonNullReader(type, scalar);
  return (stored) => (stored === null || stored === undefined ? null : read(stored));
}

function nonNullReader(type: ColumnType, scalar: (type: ScalarType) => Reader): Reader {
  switch (type.kind) {
    case 'list': {
      const element = nestedReader(type.element, scalar);
      return (list) => list.map(element);
    }
    case 'map': {
      const [key, value] = [nestedReader(type.key, scalar), nestedReader(type.value, scalar)];
      return (entries) => {
        const object: Row = {};
        for (const entry of entries) setOwn(object, cellText(key(entry.key)), value(entry.value));
        return object;
      };
    }
    case 'variant':
      return variantReader(type.fields, cellReader);
    case 'struct': {
      const fields = type.fields.map(({ name, type }) => ({
        name,
        get: ownGetter(name),
        read: nestedReader(type, scalar),
      }));
      return (struct) => {
        const object: Row = {};
        for (const { name, get, read } of fields) setOwn(object, name, read(get(struct)));
        return object;
      };
    }
    default:
      return scalar(type);
  }
}

function scalarReader(type: ScalarType): Reader {
  switch (type.kind) {
    case 'null':
    case 'boolean':
    case 'float64':
      return (stored) => stored;
    case 'float32':
      return shortestFloat;
    case 'float16':
      return (bytes) => shortestFloat(float16Of(bytes));
    case 'integer':
      if (type.bits < 64) return (stored) => (type.signed ? stored : stored >>> 0);
      return (stored) => integerCell(type.signed ? stored : BigInt.asUintN(64, stored));
    case 'decimal':
      return (unscaled) => decimalCell(unscaled, type.scale);
    case 'text':
    case 'json':
    case 'enum':
      return textOf;
    case 'uuid':
      return (bytes) =>
        bufferOf(bytes)
          .toString('hex')
          .replace(/^(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-');
    case 'date':
      return dateText;
    case 'time':
    case 'timestamp': {
      const text = type.kind === 'time' ? timeText : timestampText;
      return (count) => text(BigInt(count) * NANOS_PER[type.unit]) + (type.utc ? 'Z' : '');
    }
    case 'int96':
      return (bytes) => timestampText(int96Nanos(bytes));
    case 'duration':
      return (count) => durationText(0, 0, count * NANOS_PER[type.unit]);
    case 'interval':
      return (bytes) => {
        const part = (index: number): number => bufferOf(bytes).readUInt32LE(index * 4);
        return durationText(part(0), part(1), BigInt(part(2)) * NANOS_PER.ms);
      };
    default:
      return binaryCell;
  }
}

function bufferOf(bytes: Uint8Array): Buffer {
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
}

function textOf(stored: Uint8Array | string): string {
  return typeof stored === 'string' ? stored : bufferOf(stored).toString();
}

/** Impala and older versions of Hive and Spark keep text as binary, and base64 of it would be garbage to a model. */
function binaryCell(bytes: Uint8Array): string {
  const isText = isUtf8(bytes) && bytes.every((byte) => byte >= 32 || byte === 9 || byte === 10 || byte === 13);
  return bufferOf(bytes).toString(isText ? 'utf8' : 'base64');
}

function integerCell(integer: bigint): number | bigint {
  return Number.isSafeInteger(Number(integer)) ? Number(integer) : integer;
}

function decimalCell(unscaled: bigint, scale: number): Cell {
  if (scale <= 0) return integerCell(unscaled * 10n ** BigInt(-scale));
  const digits = String(unscaled < 0n ? -unscaled : unscaled).padStart(scale + 1, '0');
  return new ExactNumber(`${unscaled < 0n ? '-' : ''}${digits.slice(0, -scale)}.${digits.slice(-scale)}`);
}

/** 1.1 rather than 1.100000023841858. */
function shortestFloat(float: number): number {
  if (Number.isInteger(float) && Math.abs(float) < 2 ** 24) return float;
  for (let digits = 6; digits < 9; digits++) {
    const short = Number(float.toPrecision(digits));
    if (Math.fround(short) === float) return short;
  }
  return Number(float.toPrecision(9));
}

export function float16Of(bytes: Uint8Array): number {
  const bits = bufferOf(bytes).readUInt16LE();
  const [sign, exponent, fraction] = [bits >> 15 ? -1 : 1, (bits >> 10) & 31, (bits & 1023) / 1024];
  if (exponent === 31) return fraction ? Number.NaN : sign * Number.POSITIVE_INFINITY;
  return sign * (exponent ? (1 + fraction) * 2 ** (exponent - 15) : fraction * 2 ** -14);
}
