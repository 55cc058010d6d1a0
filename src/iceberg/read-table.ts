import { InvalidInputError } from '../errors.ts';
import { damaged, isDevious, plainUri } from '../lake/files.ts';
import { scalarConverter } from '../lake/project.ts';
import type { DataFile, TableField, TableVersion } from '../lake/table.ts';
import type { ObjectStore } from '../stores/object-store.ts';
import { isInside, joinUri, nameOf, parentOf } from '../stores/uri.ts';
import { DeleteIndex, formatOf } from './deletes.ts';
import { type Locator, liveEntries, type ManifestEntry } from './manifests.ts';
import { currentSnapshot, readMetadata } from './metadata.ts';
import { newestMetadataFile } from './newest.ts';
import { schemasOf } from './schema.ts';

/** The latest version of the Iceberg table in the folder `root`. */
export async function readIcebergFolder(objects: ObjectStore, root: string): Promise<TableVersion> {
  return readIcebergTable(objects, await newestMetadataFile(objects, root));
}

/** The version of an Iceberg table that the metadata file `logFile` describes. */
export async function readIcebergTable(objects: ObjectStore, logFile: string): Promise<TableVersion> {
  const metadata = await readMetadata(objects, logFile);
  const logFolder = parentOf(logFile);
  const location = plainUri(metadata.location).replace(/\/+$/, '');
  const root = nameOf(logFolder) !== 'metadata' && isInside(location, logFile) ? location : parentOf(logFolder);
  const logFiles = new Set([logFile]);
  const table: Locator = { objects, root, uriOf: (path) => uriOf(root, location, path) };
  try {
    const schemas = schemasOf(metadata);
    const snapshot = currentSnapshot(metadata);
    const noting = (path: string): string => {
      logFiles.add(table.uriOf(path));
      return table.uriOf(path);
    };
    const entries = snapshot ? await liveEntries({ ...table, uriOf: noting }, metadata, snapshot) : [];
    const deletes = new DeleteIndex(table, schemas, entries);
    const toFile = (entry: ManifestEntry): DataFile => {
      const own = deletes.of(entry);
      return {
        uri: table.uriOf(entry.path),
        format: formatOf(table, entry),
        rowCount: entry.rowCount,
        fields: () => [...schemas.current, ...(own?.fields ?? [])].map((field) => withPartition(field, entry)),
        deletes: own,
      };
    };
    const files = entries.filter(({ content }) => content === 'data').map(toFile);
    return { root, logFolder, logFile, logFiles: [...logFiles], fields: schemas.current, evolves: true, files };
  } catch (error) {
    throw damaged(logFile, error);
  }
}

/** A file that was imported from a Hive table lacks the columns by which it is partitioned. */
function withPartition(field: TableField, { partition }: ManifestEntry): TableField {
  const own = partition.find((each) => each['source-id'] === field.id && each.transform === 'identity');
  if (!own) return field;
  return { ...field, fallback: own.value === null ? null : scalarConverter(own.type, field.type)(own.value) };
}

/**
 * Iceberg's paths are absolute. They are taken relative to the table's `location`, so that a copy of it can be read.
 * One outside the table is refused, so that a log cannot make us read any file.
 */
function uriOf(root: string, location: string, path: string): string {
  const uri = plainUri(path);
  if (!isDevious(uri)) {
    if (uri.startsWith(`${location}/`)) return joinUri(root, uri.slice(location.length + 1));
    if (isInside(root, uri)) return uri;
  }
  throw new InvalidInputError(
    `${root}: its metadata lists ${path}, which is outside the table's location, ${location}. Rewrite the table's files, or export its rows as Parquet.`,
  );
}
