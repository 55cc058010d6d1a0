// Arrow and GeoParquet describe types that Parquet's schema cannot express (durations, time zones, shapes) in the
// footer's key-value pairs. This file reads and writes those pairs.
import type { KeyValue } from 'hyparquet';
import { scalarsOf, type TypedField } from '../../table/column-type.ts';

const ARROW_KEY = 'ARROW:schema';
const GEO_KEY = 'geo';

export async function withFooterTypes<Column extends TypedField>(
  columns: Column[],
  pairs: KeyValue[] = [],
): Promise<Column[]> {
  const [arrow, geo] = [ARROW_KEY, GEO_KEY].map((key) => pairs.find((pair) => pair.key === key)?.value);
  const mayDiffer = columns
    .flatMap((column) => scalarsOf(column.type))
    .some((type) => type.kind === 'timestamp' || (type.kind === 'integer' && type.bits === 64));
  try {
    const typed = arrow && mayDiffer ? (await import('./arrow-hints.ts')).withArrowTypes(columns, arrow) : columns;
    return geo ? withGeoTypes(typed, geo) : typed;
  } catch (cause) {
    throw new Error('the Arrow or GeoParquet schema in its footer is damaged', { cause });
  }
}

function withGeoTypes<Column extends TypedField>(columns: Column[], json: string): Column[] {
  const described = new Map<string, Record<string, unknown>>(Object.entries(JSON.parse(json).columns ?? {}));
  return columns.map((column) => {
    const description = described.get(column.name);
    if (!description) return column;
    // `bbox` and `geometry_types` describe this file's rows only, so they would be wrong for a part and are dropped.
    const { encoding, crs, edges, epoch } = description;
    return { ...column, type: { ...column.type, geo: { encoding, crs, edges, epoch, geometry_types: [] } } };
  });
}

export async function footerPairs(columns: TypedField[]): Promise<KeyValue[] | undefined> {
  const pairs: KeyValue[] = [];
  const scalars = columns.flatMap((column) => scalarsOf(column.type));
  if (scalars.some((type) => type.kind === 'duration' || (type.kind === 'timestamp' && type.zone))) {
    pairs.push({ key: ARROW_KEY, value: (await import('./arrow-schema.ts')).encodeArrowSchema(columns) });
  }
  const shapes = columns.filter((column) => column.type.geo);
  if (shapes[0]) {
    const described = Object.fromEntries(shapes.map(({ name, type }) => [name, type.geo]));
    const value = JSON.stringify({ version: '1.1.0', primary_column: shapes[0].name, columns: described });
    pairs.push({ key: GEO_KEY, value });
  }
  return pairs.length > 0 ? pairs : undefined;
}
