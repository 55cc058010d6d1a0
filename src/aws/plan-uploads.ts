import { dirname, resolve, sep } from 'node:path';
import { InvalidInputError } from '../errors.ts';
import { findSources } from '../input/discover.ts';
import { findFolders } from '../input/files/find.ts';
import type { SourceFile } from '../input/rows/source.ts';
import { isInGlue, metadataFileOf } from '../input/tables/sources.ts';
import type { FileUse } from '../job/template.ts';
import type { TableVersion } from '../lake/table.ts';
import { hasMediaExtension } from '../media/formats.ts';
import type { ObjectInfo, ObjectStore } from '../stores/object-store.ts';
import { isS3, joinUri } from '../stores/uri.ts';

export interface UploadPlan {
  /** Local files, by the URI that each is to have. */
  files: Map<string, ObjectInfo>;
  /** The logs of the tables among them. */
  logFolders: Set<string>;
  /** What the run is to read. */
  inputs: string[];
}

/** The inputs are repeated in every state of every chunk, and a state holds 256 KiB. */
const MAX_INPUTS_BYTES = 32 * 1024;

/** Decides where in `folder` the local inputs go. An `s3://` input stays where it is. */
export async function planUploads(
  objects: ObjectStore,
  named: string[],
  folder: string,
  workingFolder: string,
  fileUse?: FileUse,
): Promise<UploadPlan> {
  // The stack's functions may not ask Glue, so a table is looked up here.
  const inputs = await Promise.all(named.map((input) => (isInGlue(input) ? metadataFileOf(input) : input)));
  const files = new Map<string, ObjectInfo>();
  const logFolders = new Set<string>();
  const seenLogs = new Set<object>();
  const exact = new Set(inputs.filter(isS3));
  const shortened = new Set(exact);

  let standIn: string | undefined;

  const add = (uri: string, file: ObjectInfo): void => {
    const other = files.get(uri)?.uri ?? file.uri;
    if (other !== file.uri) {
      throw new InvalidInputError(`${other} and ${file.uri} would both be ${uri}. Submit from a folder above both.`);
    }
    files.set(uri, file);
  };

  for (const input of inputs.filter((each) => !isS3(each))) {
    const given = resolve(input);
    const others = await filesBesideTables(objects, input, fileUse);
    for (const object of others) {
      const depth = depthLeftOut({ object, partition: {} }, given, workingFolder);
      add(joinUri(folder, ...segmentsOf(object.uri).slice(depth)), object);
    }
    // One input does for all documents, whose run reads the job's whole folder, and for all pictures
    // that are named alone, whose run checks the tables that are there already.
    if (fileUse === 'rows' || others[0]?.uri === given) {
      standIn ??= fileUse === 'rows' ? `${folder}/` : ([...files.keys()].at(-1) as string);
      for (const list of [exact, shortened]) list.add(standIn);
      continue;
    }

    for (const source of await findSources(objects, [input], undefined, undefined, {
      skipsMedia: fileUse !== undefined,
    })) {
      const { object, table, commits } = source;
      const depth = depthLeftOut(source, given, workingFolder);
      const remote = (path: string): string => joinUri(folder, ...segmentsOf(path).slice(depth));
      add(remote(object.uri), object);
      const whole = table?.folder ?? commits?.folder;
      const uri = whole ? `${remote(whole)}/` : remote(object.uri);
      exact.add(uri);
      // The shorter list names a folder in place of its files. It is the fallback, because that prefix may also hold
      // files from earlier uploads.
      shortened.add(!whole && isBelow(given, object.uri) ? `${remote(given)}/` : uri);

      for (const each of await statAll(objects, table?.file?.deletes?.uris ?? [])) add(remote(each.uri), each);
      const log = table?.version ?? commits;
      if (!log || seenLogs.has(log)) continue;
      seenLogs.add(log);
      if (table) logFolders.add(remote(table.version.logFolder));
      for (const each of table ? await logOf(objects, table.version) : (commits?.markers ?? []))
        add(remote(each.uri), each);
    }
  }

  const fitting = [[...exact], [...shortened]].find(
    (list) => Buffer.byteLength(JSON.stringify(list)) <= MAX_INPUTS_BYTES,
  );
  if (!fitting)
    throw new InvalidInputError(`${shortened.size} inputs are too many to name in one run. Give their folder.`);
  return { files, logFolders, inputs: fitting };
}

/** The documents of a job that makes a row of each, or the pictures and PDFs that a job's rows may attach. */
async function filesBesideTables(objects: ObjectStore, input: string, fileUse?: FileUse): Promise<ObjectInfo[]> {
  if (!fileUse) return [];
  const files = (await findFolders(objects, [input])).flatMap(({ listing }) => listing?.files ?? []);
  return fileUse === 'rows' ? files : files.filter(({ uri }) => hasMediaExtension(uri));
}

async function logOf(objects: ObjectStore, { logFolder, logFiles }: TableVersion): Promise<ObjectInfo[]> {
  if (logFiles) return statAll(objects, logFiles);
  const found: ObjectInfo[] = [];
  for await (const entry of objects.list(logFolder)) found.push(entry);
  return found;
}

/** A file that is missing is left for the run to report. */
async function statAll(objects: ObjectStore, uris: string[]): Promise<ObjectInfo[]> {
  return (await Promise.all(uris.map((uri) => objects.stat(uri)))).flatMap((object) => object ?? []);
}

/**
 * How many of the folders at the start of a file's path are not part of its key. Below the working folder a file
 * keeps its relative path, and so is the same source however it was named. Elsewhere it keeps the name that was given.
 * The folders of a table and of a partitioned dataset always stay, since they carry meaning.
 */
function depthLeftOut({ object, table }: SourceFile, given: string, workingFolder: string): number {
  const path = segmentsOf(object.uri);
  const named = isBelow(workingFolder, object.uri) ? workingFolder : dirname(given);
  // If a glob was given, only the folders before its first wildcard match the path.
  const shared = [...segmentsOf(named), undefined].findIndex((name, at) => name !== path[at]);
  const partition = path.slice(0, -1).findIndex((name) => name.includes('='));
  return Math.min(
    shared,
    table ? segmentsOf(table.root).length - 1 : Infinity,
    partition < 0 ? Infinity : Math.max(0, partition - 1),
  );
}

function isBelow(folder: string, path: string): boolean {
  return path.startsWith(folder.endsWith(sep) ? folder : folder + sep);
}

function segmentsOf(path: string): string[] {
  return path.split(sep).filter(Boolean);
}
