import type { SchemaElement } from 'hyparquet';
import type { ScalarType } from '../../table/column-type.ts';
import type { StoredField } from '../../table/stored-file.ts';
import type { Leaf } from '../encoding/hyparquet.ts';

const MAX_DEPTH = 100;
const UNITS = { MILLIS: 'ms', MICROS: 'us', NANOS: 'ns' } as const;

/** A field's type, and how this file lays it out. */
export interface FieldLayout extends StoredField {
  /** The definition level from which the field is not null. */
  definedAt: number;
  /** For a list or a map: the definition level from which it is not empty, and the repetition level of its items. */
  items?: Levels;
  /** A struct's fields, or the one layout of a list's or a map's items. */
  children: FieldLayout[];
  leaves: FileLeaf[];
}

export interface FileLeaf extends Leaf {
  /** Its position among the column chunks of a row group. */
  index: number;
  /** It has an annotation that is newer than rowcall. */
  unknownType: boolean;
}

interface Levels {
  definition: number;
  repetition: number;
}

interface Node {
  element: SchemaElement;
  children: Node[];
  leafIndex: number;
  inVariant: boolean;
}

/** The top-level columns. Lists and maps follow the specification's rules for reading older layouts. */
export function readLayouts(schema: SchemaElement[]): FieldLayout[] {
  let next = 0;
  let leaves = 0;
  const readNode = (depth: number, inVariant: boolean): Node => {
    const element = schema[next++];
    if (!element) throw new Error('its schema is incomplete');
    if (depth > MAX_DEPTH) throw new Error(`its schema is nested more than ${MAX_DEPTH} levels deep`);
    const node: Node = { element, children: [], leafIndex: leaves, inVariant };
    const holdsVariant = inVariant || element.logical_type?.type === 'VARIANT';
    while (node.children.length < (element.num_children ?? 0)) node.children.push(readNode(depth + 1, holdsVariant));
    if (node.children.length === 0) leaves++;
    return node;
  };
  return fieldLayouts(readNode(0, false), { definition: 0, repetition: 0 });
}

function fieldLayouts(group: Node, levels: Levels): FieldLayout[] {
  const names = new Set<string>();
  return group.children.map((child) => {
    if (names.has(child.element.name)) throw new Error(`two of its columns are named "${child.element.name}"`);
    names.add(child.element.name);
    return { ...fieldLayout(child, levels), id: child.element.field_id };
  });
}

function fieldLayout(node: Node, outer: Levels): FieldLayout {
  switch (node.element.repetition_type) {
    case 'REPEATED':
      return collection('list', node, outer, valueLayout(node, repeat(outer)));
    case 'OPTIONAL':
      return valueLayout(node, { ...outer, definition: outer.definition + 1 });
    default: {
      const layout = valueLayout(node, outer);
      return node.inVariant ? { ...layout, type: { ...layout.type, required: true } } : layout;
    }
  }
}

function repeat(levels: Levels): Levels {
  return { definition: levels.definition + 1, repetition: levels.repetition + 1 };
}

/** One occurrence of a node, whose own repetition is already counted in `levels`. */
function valueLayout(node: Node, levels: Levels): FieldLayout {
  const { element, children } = node;
  const [repeated] = children;
  if (!repeated) return scalarLayout(node, levels);
  if (children.length > 1 || repeated.element.repetition_type !== 'REPEATED') return structLayout(node, levels);

  const annotation = element.logical_type?.type ?? element.converted_type;
  const inner = repeat(levels);
  const [only, second] = repeated.children;
  if (annotation === 'MAP' || annotation === 'MAP_KEY_VALUE') {
    if (repeated.children.length === 2) return collection('map', node, levels, structLayout(repeated, inner));
    // A map without values is a list of its keys.
    return collection('list', node, levels, only && !second ? fieldLayout(only, inner) : valueLayout(repeated, inner));
  }
  if (annotation !== 'LIST') return structLayout(node, levels);
  const isElement =
    !only ||
    second ||
    only.element.repetition_type === 'REPEATED' ||
    ['array', `${element.name}_tuple`].includes(repeated.element.name);
  return collection('list', node, levels, isElement ? valueLayout(repeated, inner) : fieldLayout(only, inner));
}

function collection(kind: 'list' | 'map', node: Node, levels: Levels, item: FieldLayout): FieldLayout {
  const [key, value] = item.children;
  const isMap = kind === 'map' && key && value;
  // Older writers name the two parts of an entry as they please.
  const named = isMap && [
    { ...key, name: 'key' },
    { ...value, name: 'value' },
  ];
  return {
    name: node.element.name,
    type: isMap ? { kind, key: key.type, value: value.type } : { kind: 'list', element: item.type },
    definedAt: levels.definition,
    items: repeat(levels),
    children: [named ? { ...item, children: named } : item],
    leaves: item.leaves,
  };
}

function structLayout(node: Node, levels: Levels): FieldLayout {
  const children = fieldLayouts(node, levels);
  const kind = node.element.logical_type?.type === 'VARIANT' ? 'variant' : 'struct';
  return {
    name: node.element.name,
    type: { kind, fields: children.map(({ name, type }) => ({ name, type })) },
    definedAt: levels.definition,
    children,
    leaves: children.flatMap((child) => child.leaves),
  };
}

function scalarLayout({ element, leafIndex }: Node, levels: Levels): FieldLayout {
  const annotated = logicalType(element) ?? convertedType(element);
  const leaf: FileLeaf = {
    element,
    index: leafIndex,
    maxDefinition: levels.definition,
    maxRepetition: levels.repetition,
    unknownType: !annotated && element.logical_type !== undefined,
  };
  const type = annotated ?? physicalType(element);
  return { name: element.name, type, definedAt: levels.definition, children: [], leaves: [leaf] };
}

function logicalType({ logical_type: logical }: SchemaElement): ScalarType | undefined {
  switch (logical?.type) {
    case 'STRING':
      return { kind: 'text' };
    case 'NULL':
    case 'DATE':
    case 'JSON':
    case 'BSON':
    case 'ENUM':
    case 'UUID':
    case 'FLOAT16':
      return { kind: logical.type.toLowerCase() } as ScalarType;
    case 'INTEGER':
      return { kind: 'integer', bits: logical.bitWidth, signed: logical.isSigned };
    case 'DECIMAL':
      return { kind: 'decimal', precision: logical.precision, scale: logical.scale };
    case 'TIME':
    case 'TIMESTAMP': {
      const kind = logical.type === 'TIME' ? 'time' : 'timestamp';
      return { kind, unit: UNITS[logical.unit], utc: logical.isAdjustedToUTC };
    }
    case 'GEOMETRY':
      return { kind: 'geometry', crs: logical.crs };
    case 'GEOGRAPHY':
      return { kind: 'geography', crs: logical.crs, algorithm: logical.algorithm };
    default:
      return undefined;
  }
}

function convertedType({ converted_type: converted, precision, scale }: SchemaElement): ScalarType | undefined {
  const [name, detail] = converted?.split('_') ?? [];
  switch (name) {
    case 'UTF8':
      return { kind: 'text' };
    case 'DATE':
    case 'JSON':
    case 'BSON':
    case 'ENUM':
    case 'INTERVAL':
      return { kind: name.toLowerCase() } as ScalarType;
    case 'INT':
    case 'UINT':
      return { kind: 'integer', bits: Number(detail), signed: name === 'INT' };
    case 'DECIMAL':
      return { kind: 'decimal', precision: precision ?? 0, scale: scale ?? 0 };
    case 'TIME':
    case 'TIMESTAMP': {
      const kind = name === 'TIME' ? 'time' : 'timestamp';
      return { kind, unit: detail === 'MILLIS' ? 'ms' : 'us', utc: true, legacy: true };
    }
    default:
      return undefined;
  }
}

function physicalType(element: SchemaElement): ScalarType {
  switch (element.type) {
    case 'BOOLEAN':
      return { kind: 'boolean' };
    case 'INT32':
    case 'INT64':
      return { kind: 'integer', bits: element.type === 'INT32' ? 32 : 64, signed: true };
    case 'INT96':
      return { kind: 'int96' };
    case 'FLOAT':
      return { kind: 'float32' };
    case 'DOUBLE':
      return { kind: 'float64' };
    case 'BYTE_ARRAY':
      return { kind: 'binary' };
    case 'FIXED_LEN_BYTE_ARRAY':
      return { kind: 'binary', length: element.type_length };
    default:
      throw new Error(`"${element.name}" has neither a type nor fields`);
  }
}
