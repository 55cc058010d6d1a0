import type { Snapshot } from '../delta/actions.ts';
import { logFile, readSnapshot } from '../delta/log.ts';
import { assertReadable } from '../delta/protocol.ts';
import { parseSchema } from '../delta/schema.ts';
import { InvalidInputError, messageOf } from '../errors.ts';
import type { ObjectInfo, ObjectStore } from '../stores/object-store.ts';
import { isInside, joinUri } from '../stores/uri.ts';
import type { Column } from '../table/columns.ts';
import type { SourceFile } from './rows/source.ts';

/**
 * The live files of the table at `root` that are inside `folder`, which is the table or one of its partitions. `listed`
 * holds the objects that are known already, which need no request of their own.
 */
export async function tableSources(
  objects: ObjectStore,
  root: string,
  folder: string,
  listed: Map<string, ObjectInfo>,
): Promise<SourceFile[]> {
  const snapshot = await readSnapshot(objects, root);
  assertReadable(root, snapshot);
  const table = { root, folder, columns: columnsOf(root, snapshot) };
  const find = async (uri: string): Promise<ObjectInfo> => {
    const object = listed.get(uri) ?? (await objects.stat(uri));
    if (object) return object;
    throw new InvalidInputError(`${root}: its _delta_log lists ${uri}, which is missing. Copy the whole table.`);
  };

  const sources: SourceFile[] = [];
  for (const [path, { partitionValues }] of snapshot.files) {
    const uri = fileUri(root, path);
    if (!isInside(folder, uri)) continue;
    const values = new Map(Object.entries(partitionValues ?? {}));
    const partition = snapshot.metadata?.partitionColumns.map((name) => [name, values.get(name) ?? null]);
    sources.push({ object: await find(uri), partition: Object.fromEntries(partition ?? []), table });
  }
  if (sources.length > 0) return sources;

  // A table with no files is still an input, because its old rows must leave the output. Its last commit's file stands
  // in as a source with no rows.
  return [{ object: await find(logFile(root, snapshot.version)), partition: {}, table: { ...table, empty: true } }];
}

function columnsOf(root: string, { metadata }: Snapshot): Column[] {
  try {
    return parseSchema(metadata?.schemaString ?? '');
  } catch (cause) {
    throw new InvalidInputError(`${root}: its schema cannot be read: ${messageOf(cause)}. Copy its rows to Parquet.`, {
      cause,
    });
  }
}

/** Resolves a path of the table's log. One outside the table is refused, so that a log cannot make us read any file. */
function fileUri(root: string, path: string): string {
  const absolute = path.replace(/^s3[an]:/, 's3:').replace(/^file:\/+/, '/');
  const uri = /^(\/|[a-z\d]+:\/)/.test(absolute) ? absolute : joinUri(root, path);
  if (isInside(root, uri) && !path.split('/').includes('..')) return uri;
  throw new InvalidInputError(
    `${root}: its _delta_log lists ${path}, which is outside the table, as in a shallow clone. Make a deep clone.`,
  );
}
