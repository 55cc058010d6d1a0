import { randomUUID } from 'node:crypto';
import type { Readable } from 'node:stream';
import {
  CopyObjectCommand,
  DeleteObjectCommand,
  DeleteObjectsCommand,
  GetObjectCommand,
  HeadObjectCommand,
  type HeadObjectCommandOutput,
  ListObjectsV2Command,
  PutObjectCommand,
  type S3Client,
  type S3ClientConfig,
} from '@aws-sdk/client-s3';
import { EnvironmentError, InvalidInputError, ObjectChangedError } from '../../errors.ts';
import type { Body, ObjectInfo, ObjectStore, PutCondition } from '../object-store.ts';
import { explain, httpStatusOf, isTransient, partlyProcessed, withRetries } from './requests.ts';
import { createS3Client, locate } from './s3-client.ts';
import { putInParts } from './s3-multipart.ts';

const MAX_KEYS_PER_DELETE = 1000;
/** DeleteObjects sends its keys as XML, which cannot hold control characters. Such keys are deleted one by one. */
const UNFIT_FOR_XML = /\p{Cc}/u;
const MAX_EMPTY_READS = 8;
/** Metadata by which a conditional put recognises its own object, when the reply was lost and the retry is refused. */
const WRITE_TOKEN = 'rowcall-write';

export class S3Store implements ObjectStore {
  readonly #client: S3Client;

  constructor(settings?: S3ClientConfig) {
    this.#client = createS3Client(settings);
  }

  async stat(uri: string): Promise<ObjectInfo | undefined> {
    if (isFolder(uri)) return undefined;
    const head = await request('read', uri, () => this.#head(uri));
    return head && describe(uri, head.ContentLength, head);
  }

  async *list(folder: string): AsyncIterable<ObjectInfo> {
    const { Bucket, Key } = locate(folder);
    const Prefix = isFolder(folder) ? Key : `${Key}/`;
    let ContinuationToken: string | undefined;
    do {
      // Keys may hold characters that XML cannot, so they are asked for encoded.
      const command = new ListObjectsV2Command({ Bucket, Prefix, ContinuationToken, EncodingType: 'url' });
      const page = await request('list', folder, () => this.#client.send(command));
      for (const { Key: listed = '', Size, ...version } of page.Contents ?? []) {
        const key = page.EncodingType === 'url' ? decodeURIComponent(listed.replaceAll('+', ' ')) : listed;
        const uri = `s3://${Bucket}/${key}`;
        if (!isFolder(uri)) yield describe(uri, Size, version);
      }
      ContinuationToken = page.NextContinuationToken;
    } while (ContinuationToken);
  }

  async get(uri: string): Promise<{ bytes: Uint8Array; etag: string } | undefined> {
    if (isFolder(uri)) return undefined;
    return request('read', uri, async () => {
      const reply = await this.#client.send(new GetObjectCommand(locate(uri))).catch(ifMissing);
      return reply?.Body && { bytes: await reply.Body.transformToByteArray(), etag: reply.ETag ?? '' };
    });
  }

  /** A body that breaks off, as it does when the reader is slow, is taken up again at the byte where it stopped. */
  async *read(object: ObjectInfo, start = 0, end = object.size): AsyncIterable<Uint8Array> {
    const stop = Math.min(end, object.size);
    let position = start;
    let emptyReads = 0;
    while (position < stop) {
      const body = await this.#openRange(object, position, stop);
      emptyReads += 1;
      try {
        for await (const block of body as AsyncIterable<Uint8Array>) {
          position += block.length;
          emptyReads = 0;
          yield block;
        }
      } catch (error) {
        if (!isTransient(error)) throw explain(`read ${object.uri}`, error);
      }
      if (emptyReads >= MAX_EMPTY_READS) {
        throw new EnvironmentError(`Cannot read ${object.uri}: it keeps breaking off at byte ${position}.`);
      }
    }
  }

  /** An ETag follows from the bytes and the size of the upload's parts, except under KMS encryption. */
  async fingerprint(object: ObjectInfo): Promise<string> {
    return `${object.etag.replaceAll('"', '')}-${object.size}`;
  }

  async put(uri: string, body: Body, condition?: PutCondition): Promise<boolean> {
    const token = randomUUID();
    const Metadata = { [WRITE_TOKEN]: token };
    const conditions = condition && ('etag' in condition ? { IfMatch: condition.etag } : { IfNoneMatch: '*' });
    const commit = (send: () => Promise<unknown>): Promise<boolean> =>
      request('write', uri, async (mayHaveLanded) => {
        try {
          await send();
          return true;
        } catch (error) {
          if (httpStatusOf(error) !== 412 && !isMissing(error)) throw error;
          if (mayHaveLanded && (await this.#head(uri))?.Metadata?.[WRITE_TOKEN] === token) return true;
          if (!condition) throw error;
          return false;
        }
      });
    if (typeof body !== 'string' && !(body instanceof Uint8Array))
      return putInParts(this.#client, uri, body, { Metadata, conditions, commit });

    const command = new PutObjectCommand({
      ...locate(uri),
      Body: body,
      // Without it the SDK takes an empty text for a stream, and warns.
      ContentLength: Buffer.byteLength(body),
      ...(condition && { Metadata, ...conditions }),
    });
    return commit(() => this.#client.send(command));
  }

  async copy(from: string, to: string): Promise<boolean> {
    const { Bucket, Key } = locate(from);
    const CopySource = [Bucket, ...Key.split('/')].map(encodeURIComponent).join('/');
    const command = new CopyObjectCommand({ ...locate(to), CopySource });
    return Boolean(await request(`copy ${from} to`, to, () => this.#client.send(command).catch(ifMissing)));
  }

  async remove(uris: string[]): Promise<void> {
    for (const uri of uris.filter((uri) => UNFIT_FOR_XML.test(uri))) {
      await request('remove', uri, () => this.#client.send(new DeleteObjectCommand(locate(uri))));
    }
    const objects = uris.filter((uri) => !UNFIT_FOR_XML.test(uri)).map(locate);
    for (const bucket of new Set(objects.map(({ Bucket }) => Bucket))) {
      const keys = objects.filter(({ Bucket }) => Bucket === bucket).map(({ Key }) => Key);
      while (keys.length > 0) await this.#removeMany(bucket, keys.splice(0, MAX_KEYS_PER_DELETE));
    }
  }

  #removeMany(Bucket: string, keys: string[]): Promise<void> {
    let Objects: { Key: string | undefined }[] = keys.map((Key) => ({ Key }));
    return request('remove objects from', `s3://${Bucket}`, async () => {
      const command = new DeleteObjectsCommand({ Bucket, Delete: { Objects, Quiet: true } });
      const { Errors = [] } = await this.#client.send(command);
      const refused = Errors.find(({ Code }) => !isTransient({ name: Code }));
      if (refused) throw new EnvironmentError(`Cannot remove s3://${Bucket}/${refused.Key}: ${refused.Message}.`);
      Objects = Errors.map(({ Key }) => ({ Key }));
      if (Objects.length > 0) throw partlyProcessed();
    });
  }

  #head(uri: string): Promise<HeadObjectCommandOutput | undefined> {
    return this.#client.send(new HeadObjectCommand(locate(uri))).catch(ifMissing);
  }

  #openRange({ uri, etag }: ObjectInfo, start: number, end: number): Promise<Readable> {
    const command = new GetObjectCommand({ ...locate(uri), IfMatch: etag, Range: `bytes=${start}-${end - 1}` });
    return request('read', uri, async () => {
      try {
        return (await this.#client.send(command)).Body as Readable;
      } catch (error) {
        if (![404, 412, 416].includes(httpStatusOf(error) ?? 0)) throw error;
        throw new ObjectChangedError(`${uri} changed while it was being read.`);
      }
    });
  }
}

async function request<T>(verb: string, uri: string, attempt: (mayHaveLanded: boolean) => Promise<T>): Promise<T> {
  const { Bucket } = locate(uri);
  if (!/^[\w.-]+$/.test(Bucket)) throw new InvalidInputError(`${uri} names no bucket. Write it as s3://bucket/key.`);
  return withRetries(`${verb} ${uri}`, (mayHaveLanded) =>
    attempt(mayHaveLanded).catch((error: Error) => {
      if (error.name !== 'NoSuchBucket' && error.name !== 'InvalidBucketName') throw error;
      throw new InvalidInputError(`Cannot ${verb} ${uri}: the bucket does not exist. Check its name.`);
    }),
  );
}

/** A whole bucket, or the empty object by which the S3 console marks a folder. */
function isFolder(uri: string): boolean {
  return uri.endsWith('/') || locate(uri).Key === '';
}

function isMissing(error: unknown): boolean {
  return httpStatusOf(error) === 404 && (error as Error).name !== 'NoSuchBucket';
}

function ifMissing(error: unknown): undefined {
  if (!isMissing(error)) throw error;
}

function describe(uri: string, size: number | undefined, version: { ETag?: string; LastModified?: Date }): ObjectInfo {
  // A listing may state milliseconds where a HEAD cannot, and both must describe an object alike.
  const modifiedAt = Math.floor((version.LastModified?.getTime() ?? 0) / 1000) * 1000;
  return { uri, size: size ?? 0, etag: version.ETag ?? '', modifiedAt };
}
