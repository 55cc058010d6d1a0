// Short calls to the file system are synchronous. A trip through Node's thread pool costs several times as much as the
// call itself, and a small input file takes about a hundred of them. Calls that may wait for the disk stay off the main
// thread: large reads and writes, flushes, and whatever frees space.
import fs from 'node:fs';
import { unlink } from 'node:fs/promises';
import { setImmediate } from 'node:timers/promises';
import { codeOf } from '../../errors.ts';

/** How long a series of synchronous calls may keep timers, replies and Ctrl-C waiting. */
const MAX_BUSY_MS = 5;

let busySince = 0;
let nextTurn: Promise<void> | undefined;

/** Waits for the next turn of the event loop, if the last was a while ago. */
export function giveWay(): Promise<void> | undefined {
  if (performance.now() - busySince < MAX_BUSY_MS) return undefined;
  nextTurn ??= setImmediate().then(() => {
    [busySince, nextTurn] = [performance.now(), undefined];
  });
  return nextTurn;
}

/** What the call threw, if anything. */
export function failureOf(call: () => unknown): unknown {
  try {
    return void call();
  } catch (error) {
    return error;
  }
}

/** False if the file is missing. It is looked for first, since making an error takes longer than that. */
export async function removeFile(path: string): Promise<boolean> {
  if (!fs.lstatSync(path, { throwIfNoEntry: false })) return false;
  await unlink(path).catch((error) => {
    if (codeOf(error) !== 'ENOENT') throw error;
  });
  return true;
}
