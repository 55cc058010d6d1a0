import type { ColumnType, ScalarType } from '../table/column-type.ts';
import { setOwn } from '../table/own.ts';
import type { StoredField } from '../table/stored-file.ts';
import type { Cursor } from './cursor.ts';

const MAX_DEPTH = 100;
/** A named type counts each time that it is used, since a few lines of them can stand for billions of fields. */
const MAX_FIELDS = 100_000;
/** Fields count toward a block's limit on items too, but for less: a row may have many that are always null. */
const FIELDS_PER_ITEM = 64;

type Schema = string | Schema[] | Definition;

interface Definition {
  type: Schema;
  name?: string;
  namespace?: string;
  fields?: { name: string; type: Schema; 'field-id'?: number }[];
  items?: Schema;
  values?: Schema;
  symbols?: string[];
  size?: number;
  logicalType?: string;
  precision?: number;
  scale?: number;
  'adjust-to-utc'?: boolean;
}

/** A type, and how to read one of its values into the stored form. */
export interface AvroDecoder extends Omit<StoredField, 'name'> {
  children: (AvroDecoder & StoredField)[];
  read(cursor: Cursor): unknown;
}

const integer = (bits: number): ScalarType => ({ kind: 'integer', bits, signed: true });
const scalar = (type: ScalarType, read: AvroDecoder['read']): AvroDecoder => ({ type, children: [], read });

const NULL = scalar({ kind: 'null' }, () => null);
const TEXT = scalar({ kind: 'text' }, (cursor) => cursor.bytes());
const PRIMITIVES = new Map([
  ['null', NULL],
  ['boolean', scalar({ kind: 'boolean' }, (cursor) => choose([false, true], cursor.byte()))],
  ['int', scalar(integer(32), (cursor) => cursor.int())],
  ['long', scalar(integer(64), (cursor) => cursor.long())],
  ['float', scalar({ kind: 'float32' }, (cursor) => cursor.float())],
  ['double', scalar({ kind: 'float64' }, (cursor) => cursor.double())],
  ['bytes', scalar({ kind: 'binary' }, (cursor) => cursor.bytes())],
  ['string', TEXT],
]);

export function decoderOf(json: string): AvroDecoder {
  const named = new Map<string, { definition: Definition; namespace?: string }>();
  let fieldCount = 0;

  function decode(schema: Schema | undefined, outer: Definition[], namespace?: string): AvroDecoder {
    if (++fieldCount > MAX_FIELDS) throw new Error(`its schema has more than ${MAX_FIELDS} fields`);
    if (outer.length > MAX_DEPTH) throw new Error(`its schema is nested more than ${MAX_DEPTH} levels deep`);
    if (Array.isArray(schema)) {
      if (schema.some(Array.isArray)) throw damaged();
      return union(schema.map((member) => decode(member, outer, namespace)));
    }
    if (typeof schema === 'string') {
      const known = named.get(`${namespace}.${schema}`) ?? named.get(schema);
      const decoder = PRIMITIVES.get(schema) ?? (known && decode(known.definition, outer, known.namespace));
      if (!decoder) throw new Error(`its schema has the unknown type "${schema.slice(0, 40)}"`);
      return decoder;
    }
    if (!schema) throw damaged();
    if (outer.includes(schema)) throw new Error(`its type ${schema.name} contains itself, which no column can`);

    const name = String(schema.name ?? '');
    const dot = name.lastIndexOf('.');
    const space = dot < 0 ? (schema.namespace ?? namespace) : name.slice(0, dot);
    if (name) named.set(space && dot < 0 ? `${space}.${name}` : name, { definition: schema, namespace: space });
    return complex(schema, (inner) => decode(inner, [...outer, schema], space));
  }

  let schema: Schema;
  try {
    schema = JSON.parse(json);
  } catch {
    throw damaged();
  }
  return decode(schema, []);
}

function complex(definition: Definition, decode: (schema: Schema | undefined) => AvroDecoder): AvroDecoder {
  const { type, fields, symbols, size } = definition;
  switch (type) {
    case 'record':
    case 'error':
      if (!Array.isArray(fields) || fields.some((field) => typeof field?.name !== 'string')) throw damaged();
      return struct(fields.map((field) => ({ ...decode(field.type), name: field.name, id: field['field-id'] })));
    case 'array':
      // Avro's own maps have only text for keys, so Iceberg keeps the others as arrays of entries.
      return collection(definition.logicalType === 'map' ? 'map' : 'list', decode(definition.items));
    case 'map': {
      const value = { ...decode(definition.values), name: 'value' };
      return collection('map', struct([{ ...TEXT, name: 'key' }, value]));
    }
    case 'enum':
      if (!Array.isArray(symbols)) throw damaged();
      return scalar({ kind: 'text' }, (cursor) => String(choose(symbols, cursor.int())));
    case 'fixed':
      if (!Number.isInteger(size) || !(Number(size) > 0 && Number(size) <= 2 ** 20)) throw damaged();
      return annotated(
        definition,
        scalar({ kind: 'binary', length: size }, (cursor) => cursor.bytes(size)),
      );
    default:
      return annotated(definition, decode(type));
  }
}

function struct(children: AvroDecoder['children']): AvroDecoder {
  // Parquet has no struct without fields.
  if (children.length === 0) return NULL;
  if (new Set(children.map(({ name }) => name)).size < children.length) throw new Error('two fields have one name');
  return {
    type: { kind: 'struct', fields: children.map(({ name, type }) => ({ name, type })) },
    children,
    read(cursor) {
      cursor.expectItems(children.length / FIELDS_PER_ITEM);
      const record: Record<string, unknown> = {};
      for (const { name, read } of children) setOwn(record, name, read(cursor));
      return record;
    },
  };
}

function collection(kind: 'list' | 'map', item: AvroDecoder): AvroDecoder {
  const [key, value, third] = item.children;
  const isMap = kind === 'map' && key?.name === 'key' && value?.name === 'value' && !third;
  const type: ColumnType = isMap ? { kind, key: key.type, value: value.type } : { kind: 'list', element: item.type };
  return { type, children: [{ ...item, name: 'element' }], read: (cursor) => cursor.items(item.read) };
}

/** As in Spark: numbers of two widths take the wider, and any other mix is a struct with a field for each member. */
function union(members: AvroDecoder[]): AvroDecoder {
  const filled = members.filter(({ type }) => type.kind !== 'null');
  const read: AvroDecoder['read'] = (cursor) => choose(members, cursor.int()).read(cursor);
  const orNull = (stored: unknown, convert: (stored: number) => unknown): unknown =>
    stored === null ? null : convert(stored as number);
  if (filled.length < 2) return { ...(filled[0] ?? NULL), read };
  if (filled.every(({ type }) => type.kind === 'integer')) {
    return scalar(integer(64), (cursor) => orNull(read(cursor), BigInt));
  }
  if (filled.every(({ type }) => type.kind.startsWith('float'))) return scalar({ kind: 'float64' }, read);
  return {
    ...struct(filled.map((member, index) => ({ ...member, name: `member${index}` }))),
    read(cursor) {
      const member = choose(members, cursor.int());
      return orNull(member.read(cursor), (stored) => ({ [`member${filled.indexOf(member)}`]: stored }));
    },
  };
}

/** By the specification, a logical type that is unknown or does not fit is ignored. */
function annotated(definition: Definition, base: AvroDecoder): AvroDecoder {
  const { type, logicalType, size, precision = 0, scale = 0 } = definition;
  const [, local, fraction] = /^(local-)?timestamp-(millis|micros|nanos)$/.exec(String(logicalType)) ?? [];
  const as = (type: ScalarType): AvroDecoder => scalar(type, base.read);
  if (fraction && type === 'long') {
    const unit = fraction === 'millis' ? 'ms' : fraction === 'micros' ? 'us' : 'ns';
    return as({ kind: 'timestamp', unit, utc: !local && definition['adjust-to-utc'] !== false });
  }
  if (logicalType === 'date' && type === 'int') return as({ kind: 'date' });
  if (logicalType === 'time-millis' && type === 'int') return as({ kind: 'time', unit: 'ms', utc: false });
  if (logicalType === 'time-micros' && type === 'long') return as({ kind: 'time', unit: 'us', utc: false });
  if (logicalType === 'uuid' && size === 16) return as({ kind: 'uuid' });
  if (logicalType === 'duration' && size === 12) return as({ kind: 'interval' });

  const fits = [precision, scale].every(Number.isInteger) && scale >= 0 && precision >= Math.max(scale, 1);
  if (logicalType !== 'decimal' || base.type.kind !== 'binary' || !fits) return base;
  if (precision > 1000) throw new Error('a decimal has more than 1000 digits');
  const limit = 10n ** BigInt(precision);
  return scalar({ kind: 'decimal', precision, scale }, (cursor) => {
    const bytes = base.read(cursor) as Buffer;
    const unscaled = BigInt.asIntN(bytes.length * 8, BigInt(`0x0${bytes.toString('hex')}`));
    if (unscaled >= limit || unscaled <= -limit) throw new Error(`a decimal has more than its ${precision} digits`);
    return unscaled;
  });
}

function choose<Choice>(choices: Choice[], index: number): Choice {
  const choice = choices[index];
  if (choice === undefined) throw new Error('a value is not one that its schema allows');
  return choice;
}

function damaged(): Error {
  return new Error('its schema is damaged');
}
