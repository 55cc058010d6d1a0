import { dirname } from 'node:path';
import { InvalidInputError } from '../errors.ts';
import { type ObjectInfo, type ObjectStore, realUriOf } from '../stores/object-store.ts';
import { isInside, isS3, joinUri, nameOf } from '../stores/uri.ts';
import type { SourceFile } from './rows/source.ts';

const LOG_FILE = /[\\/]_delta_log[\\/]\d{20}\.[^\\/]+$/;

/**
 * Sorts what was listed in a folder into the live files of Delta tables, and the objects that belong to no table.
 * The folder may be a table, a partition of one, or hold several. Of those, only the `wanted` are read.
 */
export async function findTables(
  objects: ObjectStore,
  folder: string,
  found: ObjectInfo[],
  wanted: (root: string) => boolean,
): Promise<{ sources: SourceFile[]; others: ObjectInfo[] }> {
  const above = nameOf(folder).includes('=') ? await tableAbove(objects, folder) : undefined;
  const logs = found.filter(({ uri }) => LOG_FILE.test(uri));
  const all = above ? [above] : [...new Set(logs.map(({ uri }) => uri.replace(LOG_FILE, '')))];
  const roots = all.filter((root) => !all.some((outer) => isInside(outer, root)) && (above || wanted(root)));
  if (roots.length === 0) return { sources: [], others: found };

  const { tableSources } = await import('./delta-sources.ts');
  const listed = new Map(found.map((object) => [object.uri, object]));
  const sources: SourceFile[][] = [];
  for (const root of roots) sources.push(await tableSources(objects, root, above ? folder : root, listed));
  return { sources: sources.flat(), others: found.filter(({ uri }) => !roots.some((root) => isInside(root, uri))) };
}

/**
 * Refuses a glob that matches files inside a Delta table. The table's folder also holds files whose rows were deleted
 * or rewritten, and the glob would read those too.
 */
export async function refuseTableFiles(
  objects: ObjectStore,
  pattern: string,
  matched: ObjectInfo[],
  out?: string,
): Promise<void> {
  for (const folder of new Set(matched.map(({ uri }) => dirname(uri)))) {
    const root = await tableAbove(objects, folder);
    if (root && (await realUriOf(objects, root)) !== out)
      throw new InvalidInputError(`${pattern}: it matches files of a Delta table. Give its folder, ${root}.`);
  }
}

/** The table that a folder is, or is a partition of. */
async function tableAbove(objects: ObjectStore, folder: string): Promise<string | undefined> {
  for await (const _ of objects.list(joinUri(folder, '_delta_log'))) return folder;
  if (!nameOf(folder).includes('=')) return undefined;
  return tableAbove(objects, isS3(folder) ? folder.slice(0, folder.lastIndexOf('/')) : dirname(folder));
}
