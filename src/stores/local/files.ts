import { createHash, randomUUID } from 'node:crypto';
import { type BigIntStats, constants, existsSync } from 'node:fs';
import {
  copyFile,
  link,
  mkdir,
  open,
  readdir,
  readFile,
  realpath,
  rename,
  rm,
  rmdir,
  stat,
  writeFile,
} from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { codeOf, EnvironmentError, ObjectChangedError } from '../../errors.ts';
import type { Body, ObjectInfo, ObjectStore, PutCondition } from '../object-store.ts';
import { withFileLock } from './file-lock.ts';

const BLOCK_BYTES = 256 * 1024;

const CAUSES: Record<string, string> = {
  ENOSPC: 'the disk is full. Free some space',
  EDQUOT: 'the disk quota is used up. Free some space',
  EFBIG: 'the file would pass the size limit. Raise the limit',
  EACCES: 'permission denied. Change the permissions or the path',
  EPERM: 'permission denied. Change the permissions or the path',
  EROFS: 'the file system is read-only. Choose another path',
  ENOTDIR: 'a part of the path is a file, not a folder. Choose another path',
  EEXIST: 'a part of the path is a file, not a folder. Choose another path',
  EISDIR: 'it is a folder. Choose another path',
  ENOENT: 'the folder cannot be made. Choose another path',
};

export class FileStore implements ObjectStore {
  async stat(uri: string): Promise<ObjectInfo | undefined> {
    const stats = await stat(uri, { bigint: true }).catch(ifMissing(uri));
    return stats?.isFile() ? describe(uri, stats) : undefined;
  }

  async *list(folder: string, ancestors: string[] = []): AsyncIterable<ObjectInfo> {
    // Links to folders are followed, but not in circles.
    const real = await realpath(folder).catch(ifMissing(folder));
    if (!real || ancestors.includes(real)) return;
    for (const name of ((await readdir(folder).catch(ifMissing(folder))) ?? []).sort()) {
      const path = join(folder, name);
      const stats = await stat(path, { bigint: true }).catch(ifMissing(path));
      if (stats?.isDirectory()) yield* this.list(path, [...ancestors, real]);
      else if (stats?.isFile()) yield describe(path, stats);
    }
  }

  async get(uri: string): Promise<{ bytes: Uint8Array; etag: string } | undefined> {
    const bytes = await readFile(uri).catch(ifMissing(uri));
    return (
      bytes && {
        bytes,
        // From the bytes, since two quick writes can leave the same size and time.
        get etag() {
          return createHash('sha256').update(bytes).digest('hex');
        },
      }
    );
  }

  async *read(object: ObjectInfo, start = 0, end = object.size): AsyncIterable<Uint8Array> {
    const changed = (): Error => new ObjectChangedError(`${object.uri} changed while it was being read.`);
    const file = await open(object.uri).catch(ifMissing(object.uri));
    if (!file) throw changed();
    try {
      const stop = Math.min(end, object.size);
      for (let position = start; position < stop; ) {
        const block = Buffer.allocUnsafe(Math.min(BLOCK_BYTES, stop - position));
        const { bytesRead } = await file.read(block, 0, block.length, position);
        if (describe(object.uri, await file.stat({ bigint: true })).etag !== object.etag || !bytesRead) throw changed();
        position += bytesRead;
        yield block.subarray(0, bytesRead);
      }
    } finally {
      await file.close();
    }
  }

  async fingerprint(object: ObjectInfo): Promise<string> {
    const hash = createHash('sha256');
    for await (const block of this.read(object)) hash.update(block);
    return hash.digest('hex');
  }

  put(uri: string, body: Body, condition?: PutCondition): Promise<boolean> {
    let isStreamSpent = false;
    return viaDraft(uri, async (draft) => {
      if (isStreamSpent) throw new ObjectChangedError(`${dirname(uri)} was removed while a file was written to it.`);
      const file = await open(draft, 'wx');
      try {
        isStreamSpent = typeof body !== 'string' && !(body instanceof Uint8Array);
        await writeFile(file, body);
        await file.datasync();
      } finally {
        await file.close();
      }
      if (!condition) return rename(draft, uri).then(() => true);
      if ('absent' in condition) {
        const failure = await link(draft, uri).catch((error: unknown) => error);
        if (!failure || codeOf(failure) === 'EEXIST') return !failure;
        // This file system has no hard links, so the lock has to do.
      }
      return withFileLock(uri, async () => {
        if ((await this.get(uri))?.etag !== ('etag' in condition ? condition.etag : undefined)) return false;
        await rename(draft, uri);
        return true;
      });
    });
  }

  copy(from: string, to: string): Promise<boolean> {
    return viaDraft(to, async (draft) => {
      try {
        await link(from, draft).catch(() => copyFile(from, draft, constants.COPYFILE_FICLONE));
      } catch (error) {
        if (codeOf(error) === 'ENOENT' && !existsSync(from)) return false;
        throw error;
      }
      await rename(draft, to);
      return true;
    });
  }

  async realUri(uri: string): Promise<string> {
    const real = await realpath(uri).catch(() => undefined);
    return real ?? (dirname(uri) === uri ? uri : join(await this.realUri(dirname(uri)), basename(uri)));
  }

  async remove(uris: string[]): Promise<void> {
    for (const uri of uris) await rm(uri, { force: true }).catch(explain('remove', uri));
    // As on S3, a folder goes with its last file.
    for (const folder of new Set(uris.map((uri) => dirname(uri)))) await rmdir(folder).catch(() => undefined);
  }
}

/** Writes under a hidden name first, so that no reader ever sees half a file. */
async function viaDraft(uri: string, write: (draft: string) => Promise<boolean>, triesLeft = 3): Promise<boolean> {
  const draft = join(dirname(uri), `.rowcall-${randomUUID()}.tmp`);
  try {
    await mkdir(dirname(uri), { recursive: true });
    return await write(draft);
  } catch (error) {
    // Another process removed the folder, which was empty for a moment.
    if (codeOf(error) === 'ENOENT' && triesLeft > 0) return viaDraft(uri, write, triesLeft - 1);
    return explain('write', uri)(error);
  } finally {
    await rm(draft, { force: true }).catch(() => undefined);
  }
}

function describe(uri: string, stats: BigIntStats): ObjectInfo {
  const etag = `${stats.size}-${stats.mtimeNs}-${stats.ctimeNs}`;
  // The number of a deleted file is soon given to a new one, so only its time of birth makes it an identity.
  const fileId = stats.ino > 0n && stats.birthtimeNs > 0n ? `${stats.ino}-${stats.birthtimeNs}` : undefined;
  return { uri, size: Number(stats.size), etag, modifiedAt: Number(stats.mtimeMs), fileId };
}

function ifMissing(uri: string): (error: unknown) => undefined {
  return (error) =>
    ['ENOENT', 'ENOTDIR', 'EISDIR', 'ELOOP'].includes(codeOf(error) ?? '') ? undefined : explain('read', uri)(error);
}

function explain(action: string, uri: string): (error: unknown) => never {
  return (error) => {
    const cause = CAUSES[codeOf(error) ?? ''];
    if (!cause) throw error;
    throw new EnvironmentError(`Cannot ${action} ${uri}: ${cause}, and run the same command again.`, { cause: error });
  };
}
