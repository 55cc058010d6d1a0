import type { TableInput } from '@aws-sdk/client-glue';
import type { Manifest } from '../src/output/manifest.ts';
import { resultFields } from '../src/output/result-columns.ts';
import { type ColumnType, columnTypeOf, type TypedField } from '../src/table/column-type.ts';
import { sqlName } from './shared/settings.ts';

const HIVE_PARQUET = 'org.apache.hadoop.hive.ql.io.parquet';
const MAX_NAME_BYTES = 255;
/**
 * Athena refuses a Delta table whose columns in Glue differ from those in its log, as they would after every commit
 * that adds one. With this one column, which Spark writes too, it takes them from the log.
 */
const COLUMNS_FROM_LOG = [{ Name: 'col', Type: 'array<string>' }];

/** The Glue table of an output, and the columns that it cannot have. Parquet is read by name, so any may be left out. */
export function glueTable(
  job: string,
  out: string,
  manifest: Pick<Manifest, 'columns' | 'results' | 'tableFormat'>,
): { table: TableInput; leftOut: string[] } {
  const Location = `${out}/`;
  const common = { Name: sqlName(job), TableType: 'EXTERNAL_TABLE' };
  if (manifest.tableFormat === 'delta') {
    // `table_type` is for a table that Athena has created itself, and whose schema it has copied from the log.
    const Parameters = { EXTERNAL: 'TRUE', 'spark.sql.sources.provider': 'delta' };
    const StorageDescriptor = { Location, Columns: COLUMNS_FROM_LOG, SerdeInfo: { Parameters: { path: Location } } };
    return { leftOut: [], table: { ...common, Parameters, StorageDescriptor } };
  }

  const added = manifest.results.flatMap(resultFields).map(({ name, type }) => ({ name, type: columnTypeOf(type) }));
  const all = [...manifest.columns, ...added];
  // Glue also takes spaces and other scripts in a column's name, but not in a field's.
  const kept = usable(all, (name) => /^[^\p{Cc},]+$/u.test(name) && Buffer.byteLength(name) <= MAX_NAME_BYTES);
  return {
    leftOut: all.filter((column) => !kept.has(column)).map(({ name }) => name),
    table: {
      ...common,
      Parameters: { EXTERNAL: 'TRUE', classification: 'parquet' },
      StorageDescriptor: {
        Location,
        Columns: [...kept.values()],
        InputFormat: `${HIVE_PARQUET}.MapredParquetInputFormat`,
        OutputFormat: `${HIVE_PARQUET}.MapredParquetOutputFormat`,
        SerdeInfo: { SerializationLibrary: `${HIVE_PARQUET}.serde.ParquetHiveSerDe`, Parameters: { path: Location } },
      },
    },
  };
}

/** Athena ignores case, so of two names that differ only in case the first is kept. */
function usable(
  fields: TypedField[],
  isValid: (name: string) => boolean,
): Map<TypedField, { Name: string; Type: string }> {
  const kept = new Map<TypedField, { Name: string; Type: string }>();
  const taken = new Set<string>();
  for (const field of fields) {
    const Name = field.name.toLowerCase();
    const Type = hiveType(field.type);
    if (Type && isValid(Name) && !taken.has(Name)) kept.set(field, { Name, Type });
    taken.add(Name);
  }
  return kept;
}

/** Undefined for a type that Athena cannot read from Parquet. */
function hiveType(type: ColumnType): string | undefined {
  switch (type.kind) {
    case 'text':
    case 'json':
    case 'enum':
      return 'string';
    case 'boolean':
    case 'date':
      return type.kind;
    case 'integer':
      return type.bits < 32 || (type.bits === 32 && type.signed) ? 'int' : 'bigint';
    case 'duration':
      return 'bigint';
    case 'float32':
      return 'float';
    case 'float64':
      return 'double';
    case 'decimal':
      return type.precision <= 38 ? `decimal(${type.precision},${type.scale})` : undefined;
    case 'timestamp':
    case 'int96':
      return 'timestamp';
    case 'binary':
    case 'bson':
    case 'uuid':
    case 'geometry':
    case 'geography':
      return 'binary';
    case 'list': {
      const element = hiveType(type.element);
      return element && `array<${element}>`;
    }
    case 'map': {
      const [key, value] = [hiveType(type.key), hiveType(type.value)];
      return key && value && `map<${key},${value}>`;
    }
    case 'struct': {
      const fields = [...usable(type.fields, (name) => /^\w+$/.test(name)).values()];
      return fields.length > 0 ? `struct<${fields.map(({ Name, Type }) => `${Name}:${Type}`).join(',')}>` : undefined;
    }
    default:
      return undefined;
  }
}
