import { writeParquet } from '../parquet/index.ts';
import type { ObjectStore } from '../stores/object-store.ts';
import { joinUri } from '../stores/uri.ts';
import type { ColumnType } from '../table/column-type.ts';
import type { DeltaSnapshot } from './actions.ts';
import { logFile } from './log.ts';

const text: ColumnType = { kind: 'text' };
const flag: ColumnType = { kind: 'boolean' };
const int: ColumnType = { kind: 'integer', bits: 32, signed: true };
const long: ColumnType = { kind: 'integer', bits: 64, signed: true };
const texts: ColumnType = { kind: 'list', element: text };
const pairs: ColumnType = { kind: 'map', key: text, value: text };

function struct(fields: Record<string, ColumnType>): ColumnType {
  return { kind: 'struct', fields: Object.entries(fields).map(([name, type]) => ({ name, type })) };
}

const ACTIONS = {
  protocol: struct({ minReaderVersion: int, minWriterVersion: int, readerFeatures: texts, writerFeatures: texts }),
  metaData: struct({
    id: text,
    name: text,
    description: text,
    format: struct({ provider: text, options: pairs }),
    schemaString: text,
    partitionColumns: texts,
    configuration: pairs,
    createdTime: long,
  }),
  txn: struct({ appId: text, version: long, lastUpdated: long }),
  add: struct({
    path: text,
    partitionValues: pairs,
    size: long,
    modificationTime: long,
    dataChange: flag,
    stats: text,
    tags: pairs,
  }),
  remove: struct({ path: text, deletionTimestamp: long, dataChange: flag }),
};

/** The whole state of the table in one file, which spares every reader the commits before it. */
export async function writeCheckpoint(objects: ObjectStore, table: string, snapshot: DeltaSnapshot): Promise<void> {
  const rows: Record<string, unknown>[] = [
    { protocol: snapshot.protocol },
    { metaData: snapshot.metadata },
    ...Array.from(snapshot.transactions.values(), (txn) => ({ txn })),
    ...Array.from(snapshot.files.values(), (add) => ({ add: { ...add, dataChange: false } })),
    ...Array.from(snapshot.removed.values(), (remove) => ({ remove: { ...remove, dataChange: false } })),
  ];
  const columns = Object.entries(ACTIONS).map(([name, type]) => ({
    name,
    type,
    values: rows.map((row) => stored(type, row[name])),
  }));
  const { version } = snapshot;
  await objects.put(logFile(table, version, 'checkpoint.parquet'), await writeParquet(columns, rows.length));
  await objects.put(joinUri(table, '_delta_log', '_last_checkpoint'), JSON.stringify({ version, size: rows.length }));
}

/** Turns a value of a JSON action into its stored form for Parquet, where a map is a list of entries. */
function stored(type: ColumnType, value: unknown): unknown {
  if (value === null || value === undefined) return null;
  if (type.kind === 'map') return Object.entries(value).map(([key, value]) => ({ key, value }));
  if (type.kind !== 'struct') return value;
  const members = value as Record<string, unknown>;
  return Object.fromEntries(type.fields.map((field) => [field.name, stored(field.type, members[field.name])]));
}
