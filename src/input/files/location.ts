import { sep } from 'node:path';
import pMap from 'p-map';
import { InvalidInputError } from '../../errors.ts';
import { parsePartFile } from '../../output/layout.ts';
import { type ObjectInfo, type ObjectStore, realUriOf } from '../../stores/object-store.ts';
import { isInside, isS3, joinUri, toUri } from '../../stores/uri.ts';

const WILDCARD = /[*?[{]/;
const PIPE = /^(-|\/dev\/stdin|\/(dev|proc\/self)\/fd\/\d+)$/;

/** What is found at an input. Nothing that a run wrote is among it, so a named `file` may be undefined. */
export type Location = { file: ObjectInfo | undefined } | Folder;

interface Folder {
  /** Of a pattern, the part before its first wildcard. */
  folder: string;
  files: ObjectInfo[];
  isPattern: boolean;
  /** It is the output folder too. */
  isOutput: boolean;
  /** The names on the way from `folder` to a file in it. */
  namesOf(uri: string): string[];
}

/** Looks at one input: a file, a folder, a prefix or a glob. `out` has its links resolved. */
export async function lookAt(objects: ObjectStore, input: string, out: string | undefined): Promise<Location> {
  if (typeof input !== 'string') {
    throw new InvalidInputError('input must be a path or a list of paths. Save rows to a file, such as JSON Lines.');
  }
  if (/^(?!s3:)[a-z][a-z\d+]+:\/\//i.test(input)) {
    throw new InvalidInputError(`${input}: an input is a file, a folder or an s3:// location. Download it first.`);
  }
  if (PIPE.test(input)) {
    throw new InvalidInputError(
      `${input}: a run could not resume from a pipe. Save the rows to a file, and give that.`,
    );
  }
  const uri = toUri(input);
  // A shell's glob may have named what an earlier run wrote.
  if (out && isWrittenByRun(await realUriOf(objects, uri), out)) return { file: undefined };
  const mayBeFile = !/^s3:\/\/[^/]*$/.test(uri) && !input.endsWith('/');
  const file = mayBeFile ? await objects.stat(uri) : undefined;
  if (file) return { file };

  let found: ObjectInfo[] = [];
  for await (const object of objects.list(uri)) found.push(object);
  // A name may hold brackets, so it is a pattern only if nothing has that very name.
  const isPattern = found.length === 0 && WILDCARD.test(input);
  if (isPattern && !isS3(uri)) found = await matchFiles(objects, input);
  if (found.length === 0) {
    const hint = isPattern && isS3(uri) ? ' On S3, give an object or a prefix, without wildcards.' : '';
    throw new InvalidInputError(
      `${input}: there is no such file, and no folder with files in it. Check the path.${hint}`,
    );
  }

  const segments = segmentsOf(uri);
  const depth = isPattern
    ? segments.findLastIndex((_, at) => !WILDCARD.test(segments.slice(0, at + 1).join())) + 1
    : segments.length;
  const folder = segments.slice(0, depth).join(isS3(uri) ? '/' : sep) || sep;
  const base = await realUriOf(objects, folder);
  const isOthers = async (object: ObjectInfo): Promise<ObjectInfo[]> =>
    out && isOutput(await realUriOf(objects, object.uri), base, out) ? [] : [object];
  const files = (await pMap(found, isOthers, { concurrency: 16 })).flat();
  return { folder, files, isPattern, isOutput: base === out, namesOf: (path) => segmentsOf(path).slice(depth) };
}

async function matchFiles(objects: ObjectStore, pattern: string): Promise<ObjectInfo[]> {
  const { glob } = await import('tinyglobby');
  const found: ObjectInfo[] = [];
  for (const path of await glob(pattern.replaceAll(sep, '/'), { absolute: true })) {
    const object = await objects.stat(toUri(path));
    if (object) found.push(object);
  }
  return found;
}

/** An output folder below the input's `base` is left out whole. Of one that holds the input, only what runs wrote is. */
function isOutput(uri: string, base: string, out: string): boolean {
  return isWrittenByRun(uri, out) || (isInside(base, out) && isInside(out, uri));
}

function isWrittenByRun(uri: string, out: string): boolean {
  if (!isInside(out, uri)) return false;
  const name = segmentsOf(uri)[segmentsOf(out).length] ?? '';
  return (
    name === '_rowcall' || name === '_delta_log' || (uri === joinUri(out, name) && parsePartFile(uri) !== undefined)
  );
}

export function segmentsOf(uri: string): string[] {
  return uri.split(isS3(uri) ? '/' : sep);
}
