import { dirname, isAbsolute, posix, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { codeOf, EnvironmentError } from '../errors.ts';
import { type ObjectInfo, type ObjectStore, realUriOf } from '../stores/object-store.ts';
import { isInside, isS3 } from '../stores/uri.ts';
import { BadFileError } from './formats.ts';

/** Where the rows of one source look for the files that they name. */
export interface FileBase {
  /** Paths are relative to this folder. */
  folder: string;
  /** The input's folder, which is `folder` or one above it. The rows may name any file in it. */
  root: string;
}

/** The most that S3 allows in a key. */
const MAX_PATH_BYTES = 1024;

/** Finds the files that a source's rows name. Rows are data, and must not be able to send just any file to a provider. */
export class FileScope {
  readonly #objects: ObjectStore;
  readonly #base: FileBase | undefined;
  readonly #roots: string[];
  #realRoots: Promise<string[]> | undefined;

  /** Rows that come from no file have no `base`, and can only name files in the `readable` folders, in full. */
  constructor(objects: ObjectStore, base: FileBase | undefined, readable: string[] = []) {
    this.#objects = objects;
    this.#base = base;
    this.#roots = base ? [base.root, ...readable] : readable;
  }

  /** Throws `BadFileError` if the file is missing or forbidden. The object has its links resolved. */
  async find(path: string): Promise<ObjectInfo> {
    const uri = await realUriOf(this.#objects, this.#uriOf(path));
    this.#realRoots ??= Promise.all(this.#roots.map((root) => realUriOf(this.#objects, root)));
    // This comes before looking, so that a row cannot learn which files exist elsewhere.
    if (!(await this.#realRoots).some((root) => isInside(root, uri))) {
      throw new BadFileError(
        "is outside the input's folder. Add its folder to the job's readableFolders, or on AWS its bucket to readableBuckets",
      );
    }
    const object = await this.#objects.stat(uri).catch(blameFile);
    if (!object) throw new BadFileError('does not exist. A path is relative to the folder of the file that holds it');
    return object;
  }

  #uriOf(path: string): string {
    if (Buffer.byteLength(path) > MAX_PATH_BYTES || /\p{Cc}/u.test(path)) throw new BadFileError('is no path');
    // S3 takes dots literally, but a proxy or an emulator on the way may not.
    if (isS3(path)) return s3Uri(path);
    if (path.startsWith('file:///') && URL.canParse(path) && !/%2f|%(?![\da-f]{2})/i.test(path))
      return fileURLToPath(path);
    if (/^[a-z][a-z\d+]+:\/\//i.test(path))
      throw new BadFileError('is an address, and only s3:// and https:// are taken');
    const folder = this.#base?.folder;
    if (folder === undefined)
      throw new BadFileError('is a path, and these rows come from no folder. Give an s3:// URI');
    if (!isS3(folder)) return resolve(folder, path);
    if (isAbsolute(path)) throw new BadFileError('is a path on a disk, and its row is on S3');
    return s3Uri(`${folder}/${path}`);
  }
}

export function folderOf(uri: string): string {
  return isS3(uri) ? uri.slice(0, uri.lastIndexOf('/')) : dirname(uri);
}

function s3Uri(uri: string): string {
  const address = uri.slice('s3://'.length);
  return `s3://${/(^|\/)\.\.?(\/|$)/.test(address) ? posix.normalize(address) : address}`;
}

/** A refusal to read one file is its row's error. Any other failure of a store is the run's, and is thrown as it is. */
export function blameFile(error: unknown): never {
  const cause = error instanceof EnvironmentError ? error.cause : error;
  const code = codeOf(cause) ?? '';
  if (code === 'ENAMETOOLONG') throw new BadFileError('is no path');
  const isDenied = code === 'EACCES' || code === 'EPERM' || Object(cause).$metadata?.httpStatusCode === 403;
  throw isDenied ? new BadFileError('cannot be read: permission is denied') : error;
}
