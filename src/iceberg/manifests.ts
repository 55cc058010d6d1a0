// A snapshot's manifest list names its manifests, and those name its data files and delete files. Both are Avro.
import pMap from 'p-map';
import { z } from 'zod';
import { openAvro } from '../avro/read-avro.ts';
import { readListed } from '../lake/files.ts';
import type { ObjectStore } from '../stores/object-store.ts';
import type { ColumnType } from '../table/column-type.ts';
import type { ByteSource, StoredField } from '../table/stored-file.ts';
import { checked, type IcebergMetadata, type IcebergSnapshot, LONG, type PartitionSpec, specOf } from './metadata.ts';

/** The id of the column in which a position delete names its data file. */
export const FILE_PATH_ID = 2147483546;
const DELETED = 2;

const BYTES = z.instanceof(Buffer);
const TEXT = BYTES.transform(String);
const NUMBER = LONG.transform(Number);
const BOUNDS = z.array(z.object({ key: z.int(), value: BYTES })).nullish();

const MANIFEST = z.object({
  manifest_path: TEXT,
  partition_spec_id: z.int(),
  sequence_number: LONG.nullish(),
  added_files_count: z.int().nullish(),
  existing_files_count: z.int().nullish(),
  // Older writers' names for the same two.
  added_data_files_count: z.int().nullish(),
  existing_data_files_count: z.int().nullish(),
});

const ENTRY = z.object({
  status: z.int().min(0).max(DELETED),
  sequence_number: LONG.nullish(),
  data_file: z.looseObject({
    content: z.int().min(0).max(2).nullish(),
    file_path: TEXT,
    file_format: TEXT,
    record_count: NUMBER,
    equality_ids: z.array(NUMBER).nullish(),
    referenced_data_file: TEXT.nullish(),
    content_offset: NUMBER.nullish(),
    content_size_in_bytes: NUMBER.nullish(),
  }),
});

/** A live file of a snapshot. */
export interface ManifestEntry {
  content: 'data' | 'position deletes' | 'equality deletes';
  /** As the table has it, which is not where it lies if the table was copied. */
  path: string;
  format: string;
  rowCount: number;
  /** Orders the commits. A delete applies to no file that came after it. */
  sequence: bigint;
  specId: number;
  partition: (PartitionSpec[number] & { type: ColumnType; value: unknown })[];
  equalityIds: number[];
  /** For position deletes: the least and the greatest path of a data file that they may name. */
  targets?: [Buffer, Buffer];
  /** For a deletion vector: where it lies in its file. */
  blob: { offset: number; size: number };
}

/** What reading the files that a table's log names takes. */
export interface Locator {
  objects: ObjectStore;
  root: string;
  uriOf(path: string): string;
}

interface Manifest {
  path: string;
  specId: number;
  sequence: bigint;
  liveCount?: number;
}

export async function liveEntries(
  table: Locator,
  metadata: IcebergMetadata,
  snapshot: IcebergSnapshot,
): Promise<ManifestEntry[]> {
  const read = <Result>(path: string, decode: (source: ByteSource) => Promise<Result>): Promise<Result> =>
    readListed(table.objects, table.root, table.uriOf(path), decode);
  const list = snapshot['manifest-list'];
  const manifests = list
    ? await read(list, (source) => readList(source, snapshot))
    : snapshot.manifests?.map((path) => ({ path, specId: metadata['default-spec-id'], sequence: 0n }));
  if (!manifests) throw new Error('its current snapshot has no manifests');
  const entries = await pMap(manifests, (each) => read(each.path, (source) => readManifest(source, each, metadata)), {
    concurrency: 8,
  });
  return entries.flat();
}

async function readList(source: ByteSource, { summary }: IcebergSnapshot): Promise<Manifest[]> {
  const manifests: Manifest[] = [];
  await forEachRecord(source, (record) => {
    const row = checked(MANIFEST, record);
    const added = row.added_files_count ?? row.added_data_files_count ?? Number.NaN;
    const count = added + (row.existing_files_count ?? row.existing_data_files_count ?? Number.NaN);
    const liveCount = Number.isNaN(count) ? undefined : count;
    const sequence = row.sequence_number ?? 0n;
    manifests.push({ path: row.manifest_path, specId: row.partition_spec_id, sequence, liveCount });
  });
  // An Avro file that is cut after its header is a valid file without rows.
  if (manifests.length === 0 && summary?.['total-data-files']) throw new Error('it is empty, but the table is not');
  return manifests;
}

async function readManifest(
  source: ByteSource,
  manifest: Manifest,
  metadata: IcebergMetadata,
): Promise<ManifestEntry[]> {
  const { specId, liveCount = 0 } = manifest;
  const spec = specOf(metadata, specId);
  const entries: ManifestEntry[] = [];
  await forEachRecord(source, (record, columns) => {
    const { status, sequence_number: sequence, data_file: file } = checked(ENTRY, record);
    if (status === DELETED) return;
    const stored = childrenOf(childrenOf(columns, 'data_file'), 'partition');
    if (stored.length !== spec.length) throw new Error('its partitions are not those of the table');
    const values = file.partition as Record<string, unknown> | null;
    const content = (['data', 'position deletes', 'equality deletes'] as const)[file.content ?? 0] ?? 'data';
    entries.push({
      content,
      path: file.file_path,
      format: file.file_format.toUpperCase(),
      rowCount: file.record_count,
      sequence: sequence ?? manifest.sequence,
      specId,
      partition: spec.map((field, at) => {
        const { name, type } = stored[at] as StoredField;
        return { ...field, type, value: values?.[name] ?? null };
      }),
      equalityIds: file.equality_ids ?? [],
      targets: content === 'position deletes' ? targetsOf(file) : undefined,
      blob: { offset: file.content_offset ?? -1, size: file.content_size_in_bytes ?? -1 },
    });
  });
  if (entries.length < liveCount) throw new Error(`it has ${entries.length} of its ${liveCount} files`);
  return entries;
}

function targetsOf(file: z.infer<typeof ENTRY>['data_file']): ManifestEntry['targets'] {
  const only = file.referenced_data_file ? Buffer.from(file.referenced_data_file) : undefined;
  const [lower, upper] = [file.lower_bounds, file.upper_bounds].map(
    (bounds) => only ?? checked(BOUNDS, bounds)?.find(({ key }) => key === FILE_PATH_ID)?.value,
  );
  return lower && upper && [Buffer.from(lower), Buffer.from(upper)];
}

function childrenOf(fields: StoredField[], name: string): StoredField[] {
  return fields.find((field) => field.name === name)?.children ?? [];
}

async function forEachRecord(source: ByteSource, use: (record: object, columns: StoredField[]) => void): Promise<void> {
  const { columns, read } = await openAvro(source);
  for await (const values of read(columns)) {
    for (const row of values[0]?.keys() ?? []) {
      use(Object.fromEntries(columns.map(({ name }, at) => [name, values[at]?.[row]])), columns);
    }
  }
}
