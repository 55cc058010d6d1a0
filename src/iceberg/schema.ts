import { z } from 'zod';
import { partsOf, structOf, type TableField, VARIANT } from '../lake/table.ts';
import type { ColumnType } from '../table/column-type.ts';
import { defaultValue } from './default-value.ts';
import { checked, type IcebergMetadata } from './metadata.ts';

const MAX_DEPTH = 100;

const FIELD = z.object({ id: z.int(), name: z.string(), type: z.unknown(), 'initial-default': z.unknown().optional() });
const NESTED = z.discriminatedUnion('type', [
  z.object({ type: z.literal('struct'), fields: z.array(z.unknown()).min(1) }),
  z.object({ type: z.literal('list'), element: z.unknown() }),
  z.object({ type: z.literal('map'), key: z.unknown(), value: z.unknown() }),
]);
const MAPPING = z.array(
  z.object({ 'field-id': z.int().nullish(), names: z.array(z.string()), fields: z.unknown().optional() }),
);

const SCALARS = new Map<string, ColumnType>([
  ['unknown', { kind: 'null' }],
  ['boolean', { kind: 'boolean' }],
  ['int', { kind: 'integer', bits: 32, signed: true }],
  ['long', { kind: 'integer', bits: 64, signed: true }],
  ['float', { kind: 'float32' }],
  ['double', { kind: 'float64' }],
  ['date', { kind: 'date' }],
  ['time', { kind: 'time', unit: 'us', utc: false }],
  ['timestamp', { kind: 'timestamp', unit: 'us', utc: false }],
  ['timestamptz', { kind: 'timestamp', unit: 'us', utc: true }],
  ['timestamp_ns', { kind: 'timestamp', unit: 'ns', utc: false }],
  ['timestamptz_ns', { kind: 'timestamp', unit: 'ns', utc: true }],
  ['string', { kind: 'text' }],
  ['uuid', { kind: 'uuid' }],
  ['binary', { kind: 'binary' }],
  ['variant', VARIANT],
]);

/** By field id: what a field is called in files that were written without ids, and then added to the table. */
type StoredNames = Map<number, string[]>;

export interface Schemas {
  current: TableField[];
  /**
   * The column that holds a field, with all else cut out of it. An equality delete may name a field of a struct, or
   * one that the table has dropped since.
   */
  columnWith(id: number): TableField;
}

export function schemasOf(metadata: IcebergMetadata): Schemas {
  const names = storedNames(JSON.parse(metadata.properties?.['schema.name-mapping.default'] ?? '[]'), new Map(), 0);
  const schema =
    metadata.schemas.find((each) => each['schema-id'] === metadata['current-schema-id']) ?? metadata.schema;
  if (!schema) throw new Error('it lacks its current schema');
  const current = fieldsOf(schema.fields, names, 0);
  return {
    current,
    columnWith(id) {
      let column = cutTo(current, id);
      for (const { fields } of metadata.schemas.toReversed()) column ??= cutTo(fieldsOf(fields, names, 0), id);
      if (!column) throw new Error(`rows are deleted by the field ${id}, which no schema has`);
      return column;
    },
  };
}

function cutTo(fields: TableField[], id: number): TableField | undefined {
  for (const field of fields) {
    if (field.id === id && field.children.length === 0) return field;
    const child = field.type.kind === 'struct' ? cutTo(field.children, id) : undefined;
    if (child) return { ...field, type: structOf([child]), children: [child] };
  }
  return undefined;
}

function storedNames(mapping: unknown, names: StoredNames, depth: number): StoredNames {
  for (const field of depth > MAX_DEPTH ? [] : checked(MAPPING, mapping)) {
    names.set(field['field-id'] ?? Number.NaN, field.names);
    storedNames(field.fields ?? [], names, depth + 1);
  }
  return names;
}

function fieldsOf(fields: unknown[], names: StoredNames, depth: number): TableField[] {
  const parsed = fields.map((each) => {
    const { id, name, type, 'initial-default': initial } = checked(FIELD, each);
    const stored = names.get(id) ?? (names.size > 0 ? [] : [name]);
    const field = { ...typeOf(type, names, depth + 1), id, name, storedNames: stored, lastingName: String(id) };
    return initial === undefined ? field : { ...field, fallback: defaultValue(field, initial) };
  });
  if (new Set(parsed.map(({ name }) => name)).size < parsed.length) throw new Error('two fields have one name');
  return parsed;
}

function typeOf(given: unknown, names: StoredNames, depth: number): Pick<TableField, 'type' | 'children'> {
  if (depth > MAX_DEPTH) throw new Error(`its schema is nested more than ${MAX_DEPTH} levels deep`);
  if (typeof given === 'string') return { type: scalarOf(given), children: [] };
  const nested = checked(NESTED, given);
  if (nested.type === 'struct') {
    const children = fieldsOf(nested.fields, names, depth);
    return { type: structOf(children), children };
  }
  if (nested.type === 'list') {
    const element = typeOf(nested.element, names, depth + 1);
    return { type: { kind: 'list', element: element.type }, children: partsOf(element) };
  }
  const [key, value] = [typeOf(nested.key, names, depth + 1), typeOf(nested.value, names, depth + 1)];
  return { type: { kind: 'map', key: key.type, value: value.type }, children: partsOf(key, value) };
}

function scalarOf(name: string): ColumnType {
  const [, precision, scale] = /^decimal\(\s*([1-9]\d?)\s*,\s*(\d\d?)\s*\)$/.exec(name) ?? [];
  if (precision) return { kind: 'decimal', precision: Number(precision), scale: Number(scale) };
  const [, length] = /^fixed\[\s*([1-9]\d{0,5})\s*\]$/.exec(name) ?? [];
  if (length) return { kind: 'binary', length: Number(length) };
  const [, shape, crs, algorithm] = /^(geometry|geography)(?:\(([^,)]*)(?:,\s*(\w+))?\))?$/.exec(name) ?? [];
  if (shape) return { kind: shape as 'geometry' | 'geography', crs, algorithm: algorithm?.toUpperCase() };
  const type = SCALARS.get(name);
  if (!type) throw new Error(`its schema has the unknown type "${name.slice(0, 40)}"`);
  return type;
}
