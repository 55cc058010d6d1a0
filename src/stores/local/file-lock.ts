// A lock is a folder that holds one file, named afresh by each holder. Taking the lock renames such a folder into
// place, which fails unless the place is free or an empty folder. Breaking it deletes the dead holder's file by its
// name, so a waiter that comes late cannot remove the lock of a new holder.
import { randomUUID } from 'node:crypto';
import fs from 'node:fs';
import { readdir, readFile, rmdir, stat, unlink } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { codeOf } from '../../errors.ts';
import { hasEnded, THIS_PROCESS } from './process-id.ts';
import { removeFile } from './sync-calls.ts';

/** A lock is held for one read and one rename, so one this old was abandoned. */
const ABANDONED_MS = 10_000;
/** How a rename reports that the place is taken. */
const TAKEN = ['ENOTEMPTY', 'EEXIST', 'ENOTDIR', ...(process.platform === 'win32' ? ['EPERM'] : [])];

const ignore = (): undefined => undefined;

/** Runs `action` while no other process holds the lock of `path`. A killed holder's lock is taken over at once. */
export async function withFileLock<T>(path: string, action: () => Promise<T>): Promise<T> {
  const lock = join(dirname(path), `.${basename(path)}.lock`);
  const holder = randomUUID();
  while (!tryLock(lock, holder)) {
    if (!(await breakIfAbandoned(lock))) await setTimeout(2);
  }
  try {
    return await action();
  } finally {
    await removeFile(join(lock, holder));
    await rmdir(lock).catch(ignore);
  }
}

function tryLock(lock: string, holder: string): boolean {
  const folder = `${lock}-${holder}`;
  fs.mkdirSync(folder);
  try {
    fs.writeFileSync(join(folder, holder), THIS_PROCESS);
    fs.renameSync(folder, lock);
    return true;
  } catch (error) {
    fs.rmSync(folder, { recursive: true, force: true });
    if (TAKEN.includes(codeOf(error) ?? '')) return false;
    throw error;
  }
}

async function breakIfAbandoned(lock: string): Promise<boolean> {
  // rowcall 0.1.0 locked with a plain file. `unlink` refuses a folder, so that cannot hit a new holder either.
  const names = await readdir(lock).catch(ignore);
  const file = names ? names[0] && join(lock, names[0]) : lock;
  try {
    if (!file) await rmdir(lock);
    else if (await isAbandoned(file)) await unlink(file);
    else return false;
    return true;
  } catch {
    return false;
  }
}

async function isAbandoned(file: string): Promise<boolean> {
  const holder = await readFile(file, 'utf8');
  return (holder !== '' && hasEnded(holder)) || Date.now() - (await stat(file)).mtimeMs > ABANDONED_MS;
}
