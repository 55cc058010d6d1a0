// A metadata file describes one version of a table. https://iceberg.apache.org/spec/#table-metadata
import { gunzipSync } from 'node:zlib';
import { isInteger, parse } from 'lossless-json';
import { z } from 'zod';
import { InvalidInputError } from '../errors.ts';
import { readListed } from '../lake/files.ts';
import type { ObjectStore } from '../stores/object-store.ts';
import { parentOf } from '../stores/uri.ts';

const MAX_METADATA_BYTES = 256 * 1024 ** 2;
const NEWEST_FORMAT = 3;

/** Snapshot ids and sequence numbers have 64 bits. */
export const LONG = z.union([z.int(), z.bigint()]).transform(BigInt);

const SCHEMA = z.object({ 'schema-id': z.int().optional(), fields: z.array(z.unknown()) });
const PARTITION_FIELDS = z.array(z.object({ 'source-id': z.int().optional(), transform: z.string() }));

const METADATA = z.object({
  'table-uuid': z.string().nullish(),
  location: z.string(),
  properties: z.object({ 'schema.name-mapping.default': z.string().optional() }).nullish(),
  'current-schema-id': z.int().optional(),
  schemas: z.array(SCHEMA).default([]),
  'default-spec-id': z.int().default(0),
  'partition-specs': z.array(z.object({ 'spec-id': z.int(), fields: PARTITION_FIELDS })).optional(),
  'current-snapshot-id': LONG.nullish(),
  snapshots: z
    .array(
      z.object({
        'snapshot-id': LONG,
        'manifest-list': z.string().optional(),
        manifests: z.array(z.string()).optional(),
        summary: z.object({ 'total-data-files': z.coerce.number().optional() }).nullish(),
      }),
    )
    .nullish(),
  // Version 1 may have these in place of the lists.
  schema: SCHEMA.optional(),
  'partition-spec': PARTITION_FIELDS.default([]),
});

export type IcebergMetadata = z.infer<typeof METADATA>;
export type IcebergSnapshot = NonNullable<IcebergMetadata['snapshots']>[number];
export type PartitionSpec = z.infer<typeof PARTITION_FIELDS>;

export function readMetadata(objects: ObjectStore, uri: string): Promise<IcebergMetadata> {
  return readListed(objects, parentOf(parentOf(uri)), uri, async ({ size, read }) => {
    if (size > MAX_METADATA_BYTES) throw new InvalidInputError(`${uri} is larger than 256 MiB. Expire old snapshots.`);
    const stored = await read(0, size);
    const isGzip = stored[0] === 0x1f && stored[1] === 0x8b;
    const bytes = isGzip ? gunzipSync(stored, { maxOutputLength: MAX_METADATA_BYTES }) : stored;
    const json = parse(new TextDecoder().decode(bytes), null, exactNumber);
    const { 'format-version': version } = checked(z.object({ 'format-version': z.int() }), json);
    if (version < 1 || version > NEWEST_FORMAT) {
      throw new InvalidInputError(`${uri} is of Iceberg version ${version}, not 1 to 3. Export its rows as Parquet.`);
    }
    return checked(METADATA, json);
  });
}

function exactNumber(text: string): number | bigint {
  return isInteger(text) && !Number.isSafeInteger(Number(text)) && text.length <= 20 ? BigInt(text) : Number(text);
}

/** Throws an error of one line, which names the first field that is wrong. */
export function checked<Shape extends z.ZodType>(shape: Shape, value: unknown): z.infer<Shape> {
  const { success, data, error } = shape.safeParse(value);
  if (success) return data;
  throw new Error(`${error.issues[0]?.path.join('.') || 'an entry'} is missing or wrong`);
}

/** Undefined for a table that has never had rows. */
export function currentSnapshot({
  'current-snapshot-id': id,
  snapshots,
}: IcebergMetadata): IcebergSnapshot | undefined {
  if (id === null || id === undefined || id === -1n) return undefined;
  const snapshot = snapshots?.find((each) => each['snapshot-id'] === id);
  if (!snapshot) throw new Error(`it lacks its current snapshot, ${id}`);
  return snapshot;
}

export function specOf(metadata: IcebergMetadata, id: number): PartitionSpec {
  const specs = metadata['partition-specs'];
  const spec = specs ? specs.find((each) => each['spec-id'] === id)?.fields : metadata['partition-spec'];
  if (!spec) throw new Error(`the table lacks the partition spec ${id}`);
  return spec;
}
