import { createHash } from 'node:crypto';
import type { Clock } from '../../../src/clock.ts';
import { ObjectChangedError } from '../../../src/errors.ts';
import type { ObjectInfo, ObjectStore, PutCondition } from '../../../src/stores/object-store.ts';

/** A file's content. Hard links share one. */
export interface StoredFile {
  body: Uint8Array | string;
  etag: string;
  fileId: string;
  modifiedAt: number;
}

/** A disk with links for absolute paths, and a bucket for `s3://` URIs. */
export class MemoryFiles implements ObjectStore {
  readonly #files = new Map<string, StoredFile>();
  readonly #links = new Map<string, string>();
  readonly #clock: Pick<Clock, 'now'>;
  #writes = 0;

  constructor(clock: Pick<Clock, 'now'>) {
    this.#clock = clock;
  }

  async stat(uri: string): Promise<ObjectInfo | undefined> {
    return this.#describe(uri);
  }

  async *list(folder: string): AsyncIterable<ObjectInfo> {
    yield* this.paths(folder).flatMap((uri) => this.#describe(uri) ?? []);
  }

  async get(uri: string): Promise<{ bytes: Uint8Array; etag: string } | undefined> {
    const file = this.file(uri);
    return file && { bytes: Buffer.from(file.body), etag: file.etag };
  }

  async *read(object: ObjectInfo, start = 0, end = object.size): AsyncIterable<Uint8Array> {
    const bytes = this.#bytesOf(object).subarray(start, end);
    if (bytes.length > 0) yield bytes;
  }

  async fingerprint(object: ObjectInfo): Promise<string> {
    return md5(this.#bytesOf(object));
  }

  async put(uri: string, body: Uint8Array | string, condition?: PutCondition): Promise<boolean> {
    if (condition && this.file(uri)?.etag !== ('etag' in condition ? condition.etag : undefined)) return false;
    this.create(uri, body);
    return true;
  }

  async copy(from: string, to: string): Promise<boolean> {
    const file = this.file(from);
    if (file) this.create(to, file.body);
    return file !== undefined;
  }

  async remove(uris: string[]): Promise<void> {
    for (const uri of uris) this.unlink(uri);
  }

  async realUri(uri: string): Promise<string> {
    return this.resolve(uri);
  }

  // The rest is what a user does with a shell.

  file(uri: string): StoredFile | undefined {
    return this.#files.get(this.resolve(uri));
  }

  paths(folder: string): string[] {
    const given = folder.replace(/\/$/, '');
    const real = this.resolve(given);
    const beneath = (path: string): boolean => path.startsWith(real) && path[real.length] === '/';
    const linked = [...this.#links.keys()].filter(beneath).flatMap((at) => (this.file(at) ? at : this.paths(at)));
    return [...[...this.#files.keys()].filter(beneath), ...linked]
      .map((path) => given + path.slice(real.length))
      .sort();
  }

  /** Makes the file anew, as a program does that saves under another name and then renames. */
  create(uri: string, body: Uint8Array | string): void {
    const write = String(++this.#writes);
    // S3's etag follows the bytes, so a conditional write cannot tell that they changed and changed back.
    const etag = isInBucket(uri) && body.length < 20_000 ? md5(body) : write;
    this.#files.set(this.resolve(uri), { body, etag, fileId: write, modifiedAt: this.#clock.now() });
  }

  /** Writes into the file that is there, as `>>` does. */
  writeInPlace(uri: string, body: string): void {
    const file = this.file(uri);
    if (!file || isInBucket(uri)) this.create(uri, body);
    else Object.assign(file, { body, etag: String(++this.#writes), modifiedAt: this.#clock.now() });
  }

  unlink(uri: string): void {
    if (!this.#links.delete(uri)) this.#files.delete(this.resolve(uri));
  }

  symlink(target: string, path: string): void {
    this.#links.set(path, target);
  }

  hardLink(target: string, path: string): void {
    this.#files.set(path, this.file(target) as StoredFile);
  }

  /** Moves a file or a folder. Between disks, and in a bucket, that is a copy and a removal. */
  move(from: string, to: string, betweenDisks = false): void {
    const moved = (path: string): string => (path.startsWith(`${from}/`) ? to + path.slice(from.length) : path);
    // Links are relative, so they survive a move of the folder that holds both ends.
    for (const [link, target] of [...this.#links]) {
      this.#links.delete(link);
      this.#links.set(moved(link), moved(target));
    }
    for (const [path, file] of [...this.#files]) {
      if (path !== from && !path.startsWith(`${from}/`)) continue;
      this.#files.delete(path);
      if (betweenDisks || isInBucket(from)) this.create(to + path.slice(from.length), file.body);
      else this.#files.set(to + path.slice(from.length), file);
    }
  }

  resolve(uri: string): string {
    for (const [link, target] of this.#links) {
      if (uri === link || uri.startsWith(`${link}/`)) return this.resolve(target + uri.slice(link.length));
    }
    return uri;
  }

  #describe(uri: string): ObjectInfo | undefined {
    const file = this.file(uri);
    if (!file) return undefined;
    const { body, etag, fileId, modifiedAt } = file;
    return { uri, size: Buffer.byteLength(body), etag, modifiedAt, ...(!isInBucket(uri) && { fileId }) };
  }

  #bytesOf({ uri, etag }: ObjectInfo): Buffer {
    const file = this.file(uri);
    if (file?.etag !== etag) throw new ObjectChangedError(`${uri} changed while it was being read.`);
    return Buffer.from(file.body);
  }
}

function isInBucket(uri: string): boolean {
  return uri.startsWith('s3://');
}

function md5(body: Uint8Array | string): string {
  return createHash('md5').update(body).digest('hex');
}
