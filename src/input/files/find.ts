import pMap from 'p-map';
import { InvalidInputError } from '../../errors.ts';
import { digest } from '../../hash.ts';
import type { Job } from '../../job/job.ts';
import { folderOf } from '../../media/scope.ts';
import { type ObjectInfo, type ObjectStore, realUriOf } from '../../stores/object-store.ts';
import { isInside, isS3, toUri } from '../../stores/uri.ts';
import type { SourceFile } from '../rows/source.ts';
import { type Includes, includesOf } from './include.ts';
import { lookAt } from './location.ts';
import { pathIn } from './read.ts';

/** Fewer than for tables: `_index.md` and `_DSC0001.JPG` are documents. The ledger is there if `--state` is in the folder. */
const NO_DOCUMENT =
  /^(\.|~\$|(thumbs\.db|desktop\.ini|ledger\.db(-wal|-shm|-journal)?|_SUCCESS|_rowcall|__MACOSX)?$)|_\$folder\$$/i;

/** Whether a file gets no row when the folder above `names` is read. */
export function isNoDocument(names: string[]): boolean {
  return names.some((name) => NO_DOCUMENT.test(name));
}

/** Under `input.format: files` a source is a folder, whose rows are the files in it that the inputs name. */
export async function findFolders(
  objects: ObjectStore,
  inputs: string[],
  out?: string,
  include?: Job['input']['include'],
  readableFolders: string[] = [],
): Promise<SourceFile[]> {
  const includes = await includesOf(include);
  const found = await listFolders(objects, inputs, out, includes);
  if (found.size === 0 && include !== undefined)
    throw new InvalidInputError(
      `${inputs.join(', ')}: no file in it matches input.include, ${JSON.stringify(include)}.`,
    );
  if (found.size === 0)
    throw new InvalidInputError(`${inputs.join(', ')}: it holds only hidden files or this run's output.`);
  const named = new Set(inputs.map(toUri));
  return pMap(found, async ([folder, files]) => {
    const unnamed = files.filter(({ uri }) => !named.has(uri));
    const outside = await linksOutOf(objects, [folder, ...readableFolders], unnamed);
    const { names, versions } = tagsOf(folder, files);
    const isCurrent = async (): Promise<boolean> =>
      tagsOf(folder, (await listFolders(objects, inputs, out, includes)).get(folder) ?? []).versions === versions;
    const size = files.reduce((sum, file) => sum + file.size, 0);
    const modifiedAt = files.reduce((latest, file) => Math.max(latest, file.modifiedAt), 0);
    return {
      object: { uri: folder, size, etag: names, modifiedAt },
      partition: {},
      reading: outside.length === 0 ? versions : digest(JSON.stringify([versions, outside]), 32),
      listing: { files, outside, isCurrent },
    };
  });
}

/** The files that are links to somewhere outside all of the `roots`. */
async function linksOutOf(objects: ObjectStore, roots: string[], files: ObjectInfo[]): Promise<string[]> {
  const realRoots = await Promise.all(roots.map((root) => realUriOf(objects, root)));
  const targets = await pMap(files, ({ uri }) => realUriOf(objects, uri), { concurrency: 16 });
  const isOutside = (target: string): boolean => !realRoots.some((root) => isInside(root, target));
  return files.filter((_, index) => isOutside(targets[index] as string)).map(({ uri }) => uri);
}

/** `names` survives a copy, and so tells a folder that has moved. `versions` changes with any write to its files. */
function tagsOf(folder: string, files: ObjectInfo[]): { names: string; versions: string } {
  const names = digest(JSON.stringify(files.map(({ uri, size }) => [pathIn(folder, uri), size])), 32);
  return { names, versions: digest(names + files.map(({ etag }) => etag).join(), 32) };
}

/** Both the folders and their files are sorted. A folder inside another counts as part of that one. */
async function listFolders(
  objects: ObjectStore,
  inputs: string[],
  out: string | undefined,
  includes: Includes,
): Promise<Map<string, ObjectInfo[]>> {
  const realOut = out && (await realUriOf(objects, toUri(out)));
  const files = new Map<string, ObjectInfo>();
  const folders: string[] = [];
  const named: string[] = [];
  for (const input of inputs) {
    const location = await lookAt(objects, input, realOut);
    if ('folder' in location) {
      folders.push(location.folder);
      for (const file of location.files) {
        const names = location.namesOf(file.uri);
        if (!isNoDocument(names) && includes(names)) files.set(file.uri, file);
      }
    } else if (location.file) {
      named.push(location.file.uri);
      files.set(location.file.uri, location.file);
    }
  }

  const alone = named.filter((uri) => !folders.some((folder) => isInside(folder, uri)));
  const candidates = [...new Set([...folders, ...commonFolders(alone)])].sort();
  const found = new Map<string, ObjectInfo[]>();
  for (const uri of [...files.keys()].sort()) {
    // Of the folders that hold a file, the outermost sorts first.
    const folder = candidates.find((candidate) => isInside(candidate, uri)) as string;
    if (!found.has(folder)) found.set(folder, []);
    found.get(folder)?.push(files.get(uri) as ObjectInfo);
  }
  return found;
}

/** For each disk or bucket, the deepest folder that holds all of these files. A shell's glob may name thousands. */
function commonFolders(uris: string[]): string[] {
  const byStore = new Map<string, string>();
  for (const uri of uris) {
    const store = isS3(uri) ? uri.split('/', 3).join('/') : uri.slice(0, uri.search(/[\\/]/));
    let folder = byStore.get(store) ?? folderOf(uri);
    while (!isInside(folder, uri) && folderOf(folder) !== folder) folder = folderOf(folder);
    byStore.set(store, folder);
  }
  return [...byStore.values()];
}
