// Delta has fewer types than Parquet. A column is converted exactly, or refused before any call is made.
import { InvalidInputError, messageOf } from '../../errors.ts';
import type { SplitChunk } from '../../input/rows/source.ts';
import { addedColumns } from '../../output/result-columns.ts';
import { openChunk } from '../../parquet/index.ts';
import { type ColumnType, describeType, type ScalarType, scalarsOf } from '../../table/column-type.ts';
import type { Column } from '../../table/columns.ts';
import type { Field } from '../../table/value-type.ts';

type Warn = (message: string) => void;

const MAX_DECIMAL_DIGITS = 38;
const REMEDY = 'Convert the column first, or use format: parquet.';

/** The same chunks with their columns in Delta's types, once their values have proved to fit them. */
export async function* fitChunks(
  chunks: AsyncIterable<SplitChunk>,
  sourceName: string,
  warn: Warn,
): AsyncGenerator<SplitChunk> {
  let first = true;
  for await (const chunk of chunks) {
    yield { ...chunk, columns: await fitColumns(chunk, sourceName, first ? warn : undefined) };
    first = false;
  }
}

async function fitColumns(chunk: SplitChunk, sourceName: string, warn?: Warn): Promise<Column[]> {
  const columns: Column[] = [];
  for (const column of chunk.columns) {
    try {
      const fitted = { ...column, type: mapScalars(column.type, nearestType) };
      const [before, after] = [describeType(column.type), describeType(fitted.type)];
      if (before !== after) {
        // Of all the conversions, only one between units of time can fail.
        const hasTimes = scalarsOf(fitted.type).some((type) => type.kind === 'timestamp');
        if (hasTimes) await (await openChunk(chunk.bytes)).column(fitted);
        warn?.(`Delta has no ${before}, so column "${column.name}" is written as ${after}.`);
      }
      columns.push(fitted);
    } catch (cause) {
      throw new InvalidInputError(
        `${sourceName}: column "${column.name}" cannot go into a Delta table: ${messageOf(cause)}. ${REMEDY}`,
        { cause },
      );
    }
  }
  return columns;
}

/** The last step for the union of a run's columns: those that are still only nulls become text. */
export function fitUnion(columns: Column[], results: Field[]): Column[] {
  assertDistinctNames({ kind: 'struct', fields: [...columns, ...addedColumns(results)] });
  return columns.map((column) => ({
    ...column,
    type: mapScalars(column.type, (type) => (type.kind === 'null' ? { kind: 'text' } : type)),
  }));
}

function mapScalars(type: ColumnType, change: (type: ScalarType) => ScalarType): ColumnType {
  if (type.geo) throw new Error('Delta has no type for shapes');
  switch (type.kind) {
    case 'variant':
      throw new Error('rowcall does not write variants to Delta');
    case 'list':
      return { kind: 'list', element: mapScalars(type.element, change) };
    case 'map':
      return { kind: 'map', key: mapScalars(type.key, change), value: mapScalars(type.value, change) };
    case 'struct':
      return {
        kind: 'struct',
        fields: type.fields.map(({ name, type }) => ({ name, type: mapScalars(type, change) })),
      };
    default:
      return change(type);
  }
}

function nearestType(type: ScalarType): ScalarType {
  switch (type.kind) {
    case 'integer':
      if (type.signed) return type;
      return type.bits < 64
        ? { ...type, bits: type.bits * 2, signed: true }
        : { kind: 'decimal', precision: 20, scale: 0 };
    case 'decimal':
      return type.precision <= MAX_DECIMAL_DIGITS ? type : { kind: 'text' };
    case 'float16':
      return { kind: 'float32' };
    case 'timestamp':
    case 'int96':
      return { kind: 'timestamp', unit: 'us', utc: type.kind !== 'timestamp' || type.utc };
    case 'json':
    case 'enum':
    case 'uuid':
    case 'time':
    case 'duration':
    case 'interval':
      return { kind: 'text' };
    case 'binary':
    case 'bson':
      return { kind: 'binary' };
    case 'geometry':
    case 'geography':
      throw new Error('Delta has no type for shapes');
    default:
      return type;
  }
}

function assertDistinctNames(type: ColumnType): void {
  if (type.kind === 'list') assertDistinctNames(type.element);
  if (type.kind === 'map') [type.key, type.value].forEach(assertDistinctNames);
  if (type.kind !== 'struct') return;
  const seen = new Map<string, string>();
  for (const { name, type: fieldType } of type.fields) {
    const twin = seen.get(name.toLowerCase());
    if (twin !== undefined) {
      throw new InvalidInputError(
        `Delta takes "${twin}" and "${name}" for one name, since it ignores case. Rename one, or use format: parquet.`,
      );
    }
    seen.set(name.toLowerCase(), name);
    assertDistinctNames(fieldType);
  }
}
