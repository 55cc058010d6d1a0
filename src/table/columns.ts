import { InvalidInputError } from '../errors.ts';
import { type ColumnType, columnTypeOf, describeType, type InferredType, type TypedField } from './column-type.ts';

export interface Column extends TypedField {
  /** The type was found from the cells of a text source, and another source may still widen it. */
  inferred?: true;
  /** For a column of a table that can rename it: a name that stays. */
  lastingName?: string;
}

export function columnOf(name: string, type: InferredType): Column {
  return { name, type: columnTypeOf(type), inferred: true };
}

/** Drops the `inferred` marks, for the manifest. Once parts have been written with a type, no source may widen it. */
export function settleColumns(columns: Column[]): Column[] {
  return columns.map(({ name, type }) => ({ name, type }));
}

/**
 * The union by name, with new columns appended. Structs are united in the same way. Numbers take the width that holds
 * both, except in the `fixed` columns.
 */
export function mergeColumns(known: Column[], incoming: Column[], sourceName: string, fixed: Column[] = []): Column[] {
  const merged = new Map(known.map((column) => [column.name, column]));
  for (const column of incoming) {
    const { name } = column;
    const before = merged.get(name);
    if (!before || before.type.kind === 'null') {
      merged.set(name, column);
    } else if (column.type.kind !== 'null') {
      const isFixed = fixed.some((each) => each.name === name);
      const type = unite(before.type, column.type, { known: !!before.inferred, incoming: !!column.inferred, isFixed });
      if (!type) {
        throw new InvalidInputError(
          `${sourceName}: column "${name}" is ${describeType(column.type)}, but ${describeType(before.type)} in the ` +
            'files before it. Give it one type in all files or choose another --out. If those files are no longer ' +
            'inputs, --overwrite starts the output afresh.',
        );
      }
      merged.set(name, before.inferred && column.inferred ? { name, type, inferred: true } : { name, type });
    }
  }
  return [...merged.values()];
}

/** Which of two types were inferred from text. Only an inferred type may become another kind. */
interface Inferred {
  known: boolean;
  incoming: boolean;
  /** The known type may not even take a greater width. */
  isFixed: boolean;
}

function unite(known: ColumnType, incoming: ColumnType, inferred: Inferred): ColumnType | undefined {
  if (known.kind === 'null') return incoming;
  if (incoming.kind === 'null') return known;
  if (known.geo || incoming.geo) return describeType(known) === describeType(incoming) ? known : undefined;
  if (known.kind === 'list' && incoming.kind === 'list') {
    const element = unite(known.element, incoming.element, inferred);
    return element && { kind: 'list', element };
  }
  if (known.kind === 'map' && incoming.kind === 'map') {
    const key = unite(known.key, incoming.key, inferred);
    const value = unite(known.value, incoming.value, inferred);
    return key && value && { kind: 'map', key, value };
  }
  if (known.kind === 'struct' && incoming.kind === 'struct') {
    const fields = new Map(known.fields.map((field) => [field.name, field.type]));
    for (const field of incoming.fields) {
      const type = unite(fields.get(field.name) ?? { kind: 'null' }, field.type, inferred);
      if (!type) return undefined;
      fields.set(field.name, type);
    }
    return { kind: 'struct', fields: [...fields].map(([name, type]) => ({ name, type })) };
  }
  if (describeType(known) === describeType(incoming)) {
    const isMoreSpecific = incoming.kind === 'integer' ? incoming.long : incoming.kind === 'text' && !incoming.json;
    return inferred.known && isMoreSpecific ? incoming : known;
  }
  const wide = widthForBoth(known, incoming);
  if (wide) return describeType(wide) === describeType(known) ? known : inferred.isFixed ? undefined : wide;
  if (inferred.incoming && holdsCells(known, incoming)) return known;
  if (inferred.known && holdsCells(incoming, known)) return incoming;
  return inferred.known && inferred.incoming ? { kind: 'text' } : undefined;
}

function widthForBoth(a: ColumnType, b: ColumnType): ColumnType | undefined {
  if ([a, b].every(({ kind }) => kind === 'float32' || kind === 'float64')) return { kind: 'float64' };
  if (a.kind !== 'integer' || b.kind !== 'integer') return undefined;
  const signed = a.signed || b.signed;
  const bits = Math.max(...[a, b].map((type) => (type.signed === signed ? type.bits : type.bits * 2)));
  return bits <= 64 ? { kind: 'integer', bits, signed } : undefined;
}

/** Whether the cells from which a type was inferred can be written exactly as another. */
function holdsCells(type: ColumnType, inferred: ColumnType): boolean {
  if (inferred.kind === 'integer' && type.kind === 'float64') return !inferred.long;
  if (inferred.kind === 'date' && type.kind === 'timestamp') return !type.utc && type.unit === 'us';
  return type.kind === 'text';
}
