import { EnvironmentError, InvalidInputError, messageOf, ObjectChangedError } from '../errors.ts';
import { openParquet } from '../parquet/index.ts';
import type { ObjectInfo, ObjectStore } from '../stores/object-store.ts';
import type { ByteSource, StoredFile } from '../table/stored-file.ts';
import type { DataFile } from './table.ts';

/** Carries a failure of the store through a decoder, so that it is not reported as damage to the file. */
class StoreFailure extends Error {}

export function byteSourceOf(objects: ObjectStore, object: ObjectInfo): ByteSource {
  return {
    size: object.size,
    async read(start, end) {
      // Filled as the blocks come, since joining them afterwards would hold a page of 100 MB twice.
      const bytes = Buffer.allocUnsafe(Math.max(0, Math.min(end, object.size) - start));
      let length = 0;
      try {
        for await (const block of objects.read(object, start, end)) {
          bytes.set(block, length);
          length += block.length;
        }
      } catch (cause) {
        throw new StoreFailure(messageOf(cause), { cause });
      }
      return bytes.subarray(0, length);
    },
  };
}

export async function openStoredFile(source: ByteSource, format: DataFile['format']): Promise<StoredFile> {
  return format === 'Parquet' ? openParquet(source) : (await import('../avro/read-avro.ts')).openAvro(source);
}

/** What to throw when decoding a file has failed: the store's own error, or else a refusal that `describe` words. */
export function decodingError(error: unknown, describe: (reason: string) => string): unknown {
  let reason = messageOf(error);
  for (let inner = error; inner instanceof Error; inner = inner.cause) {
    if (inner instanceof StoreFailure) return inner.cause;
    // The engine's words for a read past the end, or for a missing field, tell a user nothing.
    if (inner instanceof TypeError || inner instanceof RangeError) {
      reason = reason.replace(inner.message, 'its contents do not fit together');
    }
  }
  const isExplained = [InvalidInputError, EnvironmentError, ObjectChangedError].some((kind) => error instanceof kind);
  return isExplained ? error : new InvalidInputError(describe(reason.replace(/\p{Cc}+/gu, ' ')), { cause: error });
}

export function damaged(uri: string, error: unknown): unknown {
  return decodingError(error, (reason) => `${uri} is damaged: ${reason}. Restore it from a backup.`);
}

/** Decodes a file that the log of the table at `root` names. */
export async function readListed<Result>(
  objects: ObjectStore,
  root: string,
  uri: string,
  decode: (source: ByteSource) => Promise<Result>,
): Promise<Result> {
  const object = await objects.stat(uri);
  if (!object) throw missingFile(root, uri);
  try {
    return await decode(byteSourceOf(objects, object));
  } catch (error) {
    throw damaged(uri, error);
  }
}

export function missingFile(root: string, uri: string): InvalidInputError {
  return new InvalidInputError(`${root}: its log lists ${uri}, which is missing. Copy the whole table.`);
}

/** A location as Hadoop writes it, as the URI that the stores take. */
export function plainUri(location: string): string {
  return location.replace(/^s3[an]:/, 's3:').replace(/^file:\/+/, '/');
}

/** Whether a path from a log could name another file than it seems to, or none that a store can look for. */
export function isDevious(path: string): boolean {
  return path.split(/[\\/]/).includes('..') || path.includes('\0');
}
