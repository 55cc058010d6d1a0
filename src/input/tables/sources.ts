import pMap from 'p-map';
import { InvalidInputError } from '../../errors.ts';
import { digest } from '../../hash.ts';
import { missingFile, plainUri } from '../../lake/files.ts';
import type { TableVersion } from '../../lake/table.ts';
import type { ObjectInfo, ObjectStore } from '../../stores/object-store.ts';
import { isInside } from '../../stores/uri.ts';
import type { SourceFile } from '../rows/source.ts';

/** One request to S3 lists a thousand objects. */
const FILES_WORTH_A_LISTING = 1000;

/**
 * The live files of a table, or those of them in the folder of one `partition`. `listed` holds the objects that are
 * known already, which need no request of their own.
 */
export async function tableSources(
  objects: ObjectStore,
  version: TableVersion,
  listed = new Map<string, ObjectInfo>(),
  partition?: string,
): Promise<SourceFile[]> {
  const { root, fields, evolves } = version;
  const table = { root, folder: partition ?? root, version };
  const find = async (uri: string): Promise<ObjectInfo> => {
    const object = listed.get(uri) ?? (await objects.stat(uri));
    if (!object) throw missingFile(root, uri);
    return object;
  };
  const schemaId = evolves ? digest(JSON.stringify(fields, withBigints), 16) : '';

  const files = version.files.filter(({ uri }) => isInside(table.folder, uri));
  // A table with no files is still an input, because its old rows must leave the output. A file of its log stands in as
  // a source with no rows.
  if (files.length === 0) return [{ object: await find(version.logFile), partition: {}, table }];
  if (listed.size === 0 && files.length > FILES_WORTH_A_LISTING) {
    for await (const object of objects.list(root)) listed.set(object.uri, object);
  }
  return pMap(
    files,
    async (file) => ({
      object: await find(file.uri),
      partition: file.partition ?? {},
      table: { ...table, file },
      reading: evolves || file.deletes ? digest(`${schemaId} ${file.deletes?.id}`, 16) : undefined,
    }),
    { concurrency: 16 },
  );
}

export function isInGlue(input: string): boolean {
  return input.startsWith('glue://');
}

/** The current metadata file of an Iceberg table in Glue. */
export async function metadataFileOf(input: string): Promise<string> {
  const { metadataLocation } = await import('../../stores/aws/glue.ts');
  return plainUri(await metadataLocation(input));
}

/** As when a shell's glob names all of a table's metadata files. */
export function refuseTwoVersions(sources: SourceFile[]): void {
  const logFiles = new Map<string, string>();
  for (const { table } of sources) {
    if (table?.version.logFiles === undefined) continue;
    const { root, logFile } = table.version;
    const other = logFiles.get(root) ?? logFile;
    if (other !== logFile) throw new InvalidInputError(`${other} and ${logFile} are versions of one table. Give one.`);
    logFiles.set(root, logFile);
  }
}

function withBigints(_: string, value: unknown): unknown {
  return typeof value === 'bigint' ? String(value) : value;
}
