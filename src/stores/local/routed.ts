import type { Body, ObjectInfo, ObjectStore, PutCondition } from '../object-store.ts';
import { isS3 } from '../uri.ts';
import { FileStore } from './files.ts';

/** Files and S3 behind one store. The AWS SDK is loaded only once an `s3://` URI turns up. */
export class RoutedStore implements ObjectStore {
  readonly #files = new FileStore();
  #s3: Promise<ObjectStore> | undefined;

  async stat(uri: string): Promise<ObjectInfo | undefined> {
    return (await this.#storeOf(uri)).stat(uri);
  }

  async *list(folder: string): AsyncIterable<ObjectInfo> {
    yield* (await this.#storeOf(folder)).list(folder);
  }

  async get(uri: string): ReturnType<ObjectStore['get']> {
    return (await this.#storeOf(uri)).get(uri);
  }

  async *read(object: ObjectInfo, start?: number, end?: number): AsyncIterable<Uint8Array> {
    yield* (await this.#storeOf(object.uri)).read(object, start, end);
  }

  async fingerprint(object: ObjectInfo): Promise<string> {
    return (await this.#storeOf(object.uri)).fingerprint(object);
  }

  async put(uri: string, body: Body, condition?: PutCondition): Promise<boolean> {
    return (await this.#storeOf(uri)).put(uri, body, condition);
  }

  /** Both URIs are in one store. */
  async copy(from: string, to: string): Promise<boolean> {
    return (await this.#storeOf(from)).copy(from, to);
  }

  /** All the URIs are in one store. */
  async remove(uris: string[]): Promise<void> {
    if (uris[0] !== undefined) await (await this.#storeOf(uris[0])).remove(uris);
  }

  async realUri(uri: string): Promise<string> {
    return isS3(uri) ? uri : this.#files.realUri(uri);
  }

  #storeOf(uri: string): ObjectStore | Promise<ObjectStore> {
    if (!isS3(uri)) return this.#files;
    this.#s3 ??= import('../aws/s3.ts').then(({ S3Store }) => new S3Store());
    return this.#s3;
  }
}
