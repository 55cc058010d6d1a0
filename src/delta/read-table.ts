import { InvalidInputError } from '../errors.ts';
import { damaged, decodingError, isDevious, plainUri } from '../lake/files.ts';
import type { DataFile, TableField, TableVersion } from '../lake/table.ts';
import type { ObjectStore } from '../stores/object-store.ts';
import { isInside, joinUri } from '../stores/uri.ts';
import type { DeltaMetadata, DeltaSnapshot } from './actions.ts';
import { logFile, readSnapshot } from './log.ts';
import { partitionValue } from './partition.ts';
import { assertReadable, mappingMode } from './protocol.ts';
import { parseSchema } from './schema.ts';
import { deletesOf } from './vectors.ts';

/** The latest version of the Delta table in the folder `root`. */
export async function readDeltaTable(objects: ObjectStore, root: string): Promise<TableVersion> {
  const snapshot = await readSnapshot(objects, root);
  try {
    assertReadable(root, snapshot);
    return describe(objects, root, snapshot);
  } catch (error) {
    throw damaged(joinUri(root, '_delta_log'), error);
  }
}

function describe(objects: ObjectStore, root: string, snapshot: DeltaSnapshot): TableVersion {
  const metadata = snapshot.metadata as DeltaMetadata;
  const fields = fieldsOf(root, metadata);
  const partitionFields = metadata.partitionColumns.map((name) => {
    const field = fields.find((each) => each.name.toLowerCase() === name.toLowerCase());
    if (!field) throw new Error(`its schema lacks the partition column "${name}"`);
    return field;
  });

  const files = Array.from(snapshot.files, ([path, { partitionValues, deletionVector }]): DataFile => {
    const stored = new Map(Object.entries(partitionValues ?? {}));
    const values = new Map(partitionFields.map(({ name, lastingName }) => [name, stored.get(lastingName) ?? null]));
    // A partition column has the log's value even where the file holds the column too.
    const withValue = (field: TableField): TableField => {
      const text = values.get(field.name);
      if (text === undefined) return field;
      return { ...field, id: undefined, storedNames: [], fallback: partitionValue(field.type, text) };
    };
    return {
      uri: fileUri(root, path),
      format: 'Parquet',
      partition: Object.fromEntries(values),
      fields: () => fields.map(withValue),
      deletes: deletionVector ? deletesOf(objects, root, deletionVector, (each) => fileUri(root, each)) : undefined,
    };
  });
  const widens = snapshot.protocol?.readerFeatures?.some((feature) => feature.startsWith('typeWidening')) ?? false;
  const evolves = widens || mappingMode(metadata) !== 'none';
  const logFolder = joinUri(root, '_delta_log');
  return { root, logFolder, logFile: logFile(root, snapshot.version), fields, evolves, files };
}

function fieldsOf(root: string, metadata: DeltaMetadata): TableField[] {
  try {
    return parseSchema(metadata.schemaString, mappingMode(metadata));
  } catch (error) {
    throw decodingError(error, (reason) => `${root}: its schema cannot be read: ${reason}. Copy its rows to Parquet.`);
  }
}

/** Resolves a path of the table's log. One outside the table is refused, so that a log cannot make us read any file. */
function fileUri(root: string, path: string): string {
  const absolute = plainUri(path);
  const uri = /^(\/|[a-z\d]+:\/)/.test(absolute) ? absolute : joinUri(root, path);
  if (isInside(root, uri) && !isDevious(path)) return uri;
  throw new InvalidInputError(
    `${root}: its _delta_log lists ${path}, which is outside the table, as in a shallow clone. Make a deep clone.`,
  );
}
