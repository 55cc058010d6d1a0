/**
 * Files or S3 objects. A URI is an absolute path or `s3://bucket/key`; keys are never percent-encoded.
 * A write is atomic: a reader sees the whole object or none of it.
 */
export interface ObjectStore {
  /** Undefined when there is no such object. A folder is not an object. */
  stat(uri: string): Promise<ObjectInfo | undefined>;
  /** Every object beneath a folder, at any depth. A missing folder is empty. */
  list(folder: string): AsyncIterable<ObjectInfo>;
  get(uri: string): Promise<{ bytes: Uint8Array; etag: string } | undefined>;
  /** Streams bytes `start` up to `end` of the version that `object` describes, or throws `ObjectChangedError`. */
  read(object: ObjectInfo, start?: number, end?: number): AsyncIterable<Uint8Array>;
  /** Differs whenever the bytes differ, and survives a `touch` or a second upload where the store can tell. */
  fingerprint(object: ObjectInfo): Promise<string>;
  /** False when the condition did not hold. */
  put(uri: string, body: Body, condition?: PutCondition): Promise<boolean>;
  /** False when `from` is missing. */
  copy(from: string, to: string): Promise<boolean>;
  /** Missing objects are ignored. */
  remove(uris: string[]): Promise<void>;
  /** The path with its links resolved, as far as it exists. Absent where a store has no links. */
  realUri?(uri: string): Promise<string>;
}

export async function realUriOf(objects: ObjectStore, uri: string): Promise<string> {
  return (await objects.realUri?.(uri)) ?? uri;
}

export async function readRange(objects: ObjectStore, object: ObjectInfo, start: number, end: number): Promise<Buffer> {
  const blocks: Uint8Array[] = [];
  for await (const block of objects.read(object, start, end)) blocks.push(block);
  return Buffer.concat(blocks);
}

/** A stream is for an object that is too large for memory. */
export type Body = Uint8Array | string | AsyncIterable<Uint8Array>;

export interface ObjectInfo {
  uri: string;
  size: number;
  /** Changes with every write that changes the bytes. */
  etag: string;
  /** Milliseconds since the epoch. */
  modifiedAt: number;
  /** Stays the same when a file on disk is renamed, linked or appended to. Absent where the store cannot tell. */
  fileId?: string;
}

/** `etag` is the one that `get` returned. */
export type PutCondition = { absent: true } | { etag: string };
