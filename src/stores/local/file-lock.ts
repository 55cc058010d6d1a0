import { readFile, rm, stat, writeFile } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { codeOf } from '../../errors.ts';
import { hasEnded, THIS_PROCESS } from './process-id.ts';

/** A lock is held for one read and one rename, so one this old was abandoned. */
const ABANDONED_MS = 10_000;

/** Runs `action` while no other process holds the lock of `path`. A killed holder's lock is taken over at once. */
export async function withFileLock<T>(path: string, action: () => Promise<T>): Promise<T> {
  const lock = join(dirname(path), `.${basename(path)}.lock`);
  while (!(await tryLock(lock))) {
    if (await isAbandoned(lock)) await rm(lock, { force: true });
    else await setTimeout(2);
  }
  try {
    return await action();
  } finally {
    await rm(lock, { force: true });
  }
}

async function tryLock(lock: string): Promise<boolean> {
  try {
    await writeFile(lock, THIS_PROCESS, { flag: 'wx' });
    return true;
  } catch (error) {
    if (codeOf(error) === 'EEXIST') return false;
    throw error;
  }
}

async function isAbandoned(lock: string): Promise<boolean> {
  try {
    const holder = await readFile(lock, 'utf8');
    const suspect = (holder !== '' && hasEnded(holder)) || Date.now() - (await stat(lock)).mtimeMs > ABANDONED_MS;
    // The holder may have unlocked and exited between the two looks.
    return suspect && (await readFile(lock, 'utf8')) === holder;
  } catch {
    return false;
  }
}
