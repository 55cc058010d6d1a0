import type { ValueType } from './value-type.ts';

type TimeUnit = 'ms' | 'us' | 'ns';

/**
 * The type of a column, whatever layout a file gave it. The manifest stores it, so it is plain JSON.
 *
 * Between reading and writing, a value stays in its stored form, which loses nothing:
 *
 * | Kind | Stored value |
 * |---|---|
 * | boolean, float32, float64 | itself |
 * | integer, date, time, timestamp, duration | the signed 32-bit number or 64-bit bigint in the file |
 * | decimal | a bigint, unscaled |
 * | any other scalar | its bytes; text may also be a string |
 * | list, struct, map | an array, an object, an array of `{ key, value }` |
 */
export type ColumnType = (
  | ScalarType
  | { kind: 'list'; element: ColumnType }
  | { kind: 'map'; key: ColumnType; value: ColumnType }
  | { kind: 'struct' | 'variant'; fields: TypedField[] }
) & {
  /** Only inside a variant, whose layout is prescribed. Everything else is written as nullable. */
  required?: true;
  /** What GeoParquet says of a column of shapes. */
  geo?: Record<string, unknown>;
};

export type ScalarType =
  | { kind: 'null' | 'boolean' | 'float16' | 'float32' | 'float64' | 'date' | 'int96' | 'interval' }
  | { kind: 'json' | 'bson' | 'enum' | 'uuid' }
  /** `json`: cells of any shape, each written as its JSON. */
  | { kind: 'text'; json?: true }
  | { kind: 'binary'; length?: number }
  /** `long`: inferred from cells of which some are beyond 2^53. */
  | { kind: 'integer'; bits: number; signed: boolean; long?: true }
  | { kind: 'decimal'; precision: number; scale: number }
  /**
   * `legacy`: the file used the annotation from before `utc` existed, which readers interpret differently, so it is
   * written back the same way. `zone`: the name of the time zone, which only Arrow records.
   */
  | { kind: 'time' | 'timestamp'; unit: TimeUnit; utc: boolean; legacy?: true; zone?: string }
  | { kind: 'duration'; unit: TimeUnit | 's' }
  | { kind: 'geometry' | 'geography'; crs?: string; algorithm?: string };

export interface TypedField {
  name: string;
  type: ColumnType;
}

/**
 * What the cells of a text source were found to hold. `bigint` is for integers of which some are beyond 2^53; `date`
 * and `datetime` cells are ISO text without a zone.
 */
export type InferredType =
  | Extract<ValueType, string>
  | 'null'
  | 'bigint'
  | 'date'
  | 'datetime'
  | { list: InferredType }
  | { struct: { name: string; type: InferredType }[] };

const SCALARS: Record<Extract<InferredType, string>, ScalarType> = {
  null: { kind: 'null' },
  text: { kind: 'text' },
  json: { kind: 'text', json: true },
  boolean: { kind: 'boolean' },
  integer: { kind: 'integer', bits: 64, signed: true },
  bigint: { kind: 'integer', bits: 64, signed: true, long: true },
  number: { kind: 'float64' },
  float32: { kind: 'float32' },
  date: { kind: 'date' },
  datetime: { kind: 'timestamp', unit: 'us', utc: false },
  timestamp: { kind: 'timestamp', unit: 'us', utc: true },
};

export function columnTypeOf(type: InferredType): ColumnType {
  if (typeof type === 'string') return SCALARS[type];
  if ('list' in type) return { kind: 'list', element: columnTypeOf(type.list) };
  // Parquet has no struct without fields.
  if (type.struct.length === 0) return SCALARS.json;
  return { kind: 'struct', fields: type.struct.map((field) => ({ name: field.name, type: columnTypeOf(field.type) })) };
}

/** A type as text, for messages. It also serves to compare types: two are the same if their descriptions are. */
export function describeType(type: ColumnType): string {
  if (type.geo) {
    const crs = (type.geo.crs as { name?: string } | undefined)?.name ?? 'WGS 84 (CRS84)';
    return `${describeType({ ...type, geo: undefined })} with shapes in ${crs}`;
  }
  switch (type.kind) {
    case 'integer':
      return `${type.signed ? 'int' : 'uint'}${type.bits}`;
    case 'decimal':
      return `decimal(${type.precision}, ${type.scale})`;
    case 'binary':
      return type.length === undefined ? 'binary' : `binary(${type.length})`;
    case 'time':
    case 'timestamp':
      return `${type.kind}(${type.unit}${type.utc ? `, ${type.zone ?? 'UTC'}` : ''})`;
    case 'duration':
      return `duration(${type.unit})`;
    case 'geometry':
    case 'geography':
      return `${type.kind}(${[type.crs, type.algorithm].filter(Boolean).join(', ')})`;
    case 'list':
      return `list<${describeType(type.element)}>`;
    case 'map':
      return `map<${describeType(type.key)}, ${describeType(type.value)}>`;
    case 'struct':
    case 'variant':
      return `${type.kind}<${type.fields.map((field) => `${field.name}: ${describeType(field.type)}`).join(', ')}>`;
    default:
      return type.kind;
  }
}

export function scalarsOf(type: ColumnType): ScalarType[] {
  if (type.kind === 'list') return scalarsOf(type.element);
  if (type.kind === 'map') return [type.key, type.value].flatMap(scalarsOf);
  return 'fields' in type ? type.fields.flatMap((field) => scalarsOf(field.type)) : [type];
}

/** The fields of one entry of a map. */
export function entryFields(map: { key: ColumnType; value: ColumnType }): TypedField[] {
  return [
    { name: 'key', type: { ...map.key, required: true } },
    { name: 'value', type: map.value },
  ];
}
