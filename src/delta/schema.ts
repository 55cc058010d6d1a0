import { partsOf, structOf, type TableField, VARIANT } from '../lake/table.ts';
import { type ColumnType, describeType, type ScalarType, type TypedField } from '../table/column-type.ts';

type DeltaType =
  | string
  | { type: 'array'; elementType: DeltaType; containsNull: boolean }
  | { type: 'map'; keyType: DeltaType; valueType: DeltaType; valueContainsNull: boolean }
  | { type: 'struct'; fields: { name: string; type: DeltaType; nullable: boolean; metadata: FieldMetadata }[] }
  | { type: 'udt'; sqlType: DeltaType };

interface FieldMetadata {
  'delta.columnMapping.physicalName'?: string;
  'delta.columnMapping.id'?: number;
}

const MAX_DEPTH = 100;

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

/** `mode` is the table's column mapping: its files know a column by `name`, by `id`, or with `none` as the schema does. */
export function parseSchema(schemaString: string, mode = 'none'): TableField[] {
  return fromDelta(JSON.parse(schemaString), mode, 0).children;
}

function fromDelta(type: DeltaType, mode: string, depth: number): Pick<TableField, 'type' | 'children'> {
  if (depth > MAX_DEPTH) throw new Error(`it is nested more than ${MAX_DEPTH} levels deep`);
  const inner = (part: DeltaType): ReturnType<typeof fromDelta> => fromDelta(part, mode, depth + 1);
  if (typeof type === 'string') return { type: scalarOf(type), children: [] };
  switch (type.type) {
    case 'array': {
      const element = inner(type.elementType);
      return { type: { kind: 'list', element: element.type }, children: partsOf(element) };
    }
    case 'map': {
      const [key, value] = [inner(type.keyType), inner(type.valueType)];
      return { type: { kind: 'map', key: key.type, value: value.type }, children: partsOf(key, value) };
    }
    case 'struct': {
      const children = type.fields.map(({ name, type, metadata }) => {
        const stored = mode === 'none' ? name : metadata['delta.columnMapping.physicalName'];
        if (typeof name !== 'string' || typeof stored !== 'string') throw new Error('a column has no name');
        const id = mode === 'id' ? metadata['delta.columnMapping.id'] : undefined;
        return { ...inner(type), name, id, storedNames: [stored], lastingName: stored };
      });
      return { type: structOf(children), children };
    }
    case 'udt':
      return inner(type.sqlType);
    default:
      throw new Error(`the type ${(type as { type: unknown }).type} is unknown`);
  }
}

function scalarOf(name: string): ColumnType {
  const [, precision, scale] = /^decimal\((\d\d?),\s*(\d\d?)\)$/.exec(name) ?? [];
  if (precision) return { kind: 'decimal', precision: Number(precision), scale: Number(scale) };
  const type = name === 'variant' ? VARIANT : SCALARS.get(name);
  if (!type) throw new Error(`the type ${name} is unknown`);
  return type;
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
