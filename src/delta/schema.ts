import { type ColumnType, describeType, type ScalarType, type TypedField } from '../table/column-type.ts';

type DeltaType =
  | string
  | { type: 'array'; elementType: DeltaType; containsNull: boolean }
  | { type: 'map'; keyType: DeltaType; valueType: DeltaType; valueContainsNull: boolean }
  | { type: 'struct'; fields: { name: string; type: DeltaType; nullable: boolean; metadata: object }[] };

const SCALARS = new Map<string, ScalarType>([
  ['void', { kind: 'null' }],
  ['boolean', { kind: 'boolean' }],
  ['byte', { kind: 'integer', bits: 8, signed: true }],
  ['short', { kind: 'integer', bits: 16, signed: true }],
  ['integer', { kind: 'integer', bits: 32, signed: true }],
  ['long', { kind: 'integer', bits: 64, signed: true }],
  ['float', { kind: 'float32' }],
  ['double', { kind: 'float64' }],
  ['string', { kind: 'text' }],
  ['binary', { kind: 'binary' }],
  ['date', { kind: 'date' }],
  ['timestamp', { kind: 'timestamp', unit: 'us', utc: true }],
  ['timestamp_ntz', { kind: 'timestamp', unit: 'us', utc: false }],
]);

const NAMES = new Map([...SCALARS].map(([name, type]) => [describeType(type), name]));

export function parseSchema(schemaString: string): TypedField[] {
  const type = fromDelta(JSON.parse(schemaString));
  return type.kind === 'struct' ? type.fields : [];
}

function fromDelta(type: DeltaType): ColumnType {
  if (typeof type === 'string') {
    const [, precision, scale] = /^decimal\((\d+),\s*(\d+)\)$/.exec(type) ?? [];
    const scalar = SCALARS.get(type);
    if (scalar) return scalar;
    if (precision) return { kind: 'decimal', precision: Number(precision), scale: Number(scale) };
    throw new Error(`the type ${type} is unknown`);
  }
  switch (type.type) {
    case 'array':
      return { kind: 'list', element: fromDelta(type.elementType) };
    case 'map':
      return { kind: 'map', key: fromDelta(type.keyType), value: fromDelta(type.valueType) };
    case 'struct':
      return { kind: 'struct', fields: type.fields.map(({ name, type }) => ({ name, type: fromDelta(type) })) };
    default:
      throw new Error(`the type ${(type as { type: unknown }).type} is unknown`);
  }
}

export function schemaString(columns: TypedField[]): string {
  return JSON.stringify(toDelta({ kind: 'struct', fields: columns }));
}

function toDelta(type: ColumnType): DeltaType {
  switch (type.kind) {
    case 'decimal':
      return `decimal(${type.precision},${type.scale})`;
    case 'list':
      return { type: 'array', elementType: toDelta(type.element), containsNull: true };
    case 'map':
      return { type: 'map', keyType: toDelta(type.key), valueType: toDelta(type.value), valueContainsNull: true };
    case 'struct': {
      const fields = type.fields.map(({ name, type }) => ({ name, type: toDelta(type), nullable: true, metadata: {} }));
      return { type: 'struct', fields };
    }
    default: {
      const name = NAMES.get(describeType(type));
      if (!name) throw new TypeError(`Delta has no type ${describeType(type)}`);
      return name;
    }
  }
}
