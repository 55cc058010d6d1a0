import { mkdirSync, readdirSync, utimesSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { withFileLock } from '../../src/stores/local/file-lock.ts';
import { scratchFolder } from '../support/scratch.ts';

test.each([
  ['a folder', '.record.lock/holder'],
  ['a file of rowcall 0.1.0', '.record.lock'],
])('of many waiters that find an abandoned lock, %s, one enters at a time', async (_, name) => {
  for (let round = 0; round < 10; round++) {
    const folder = scratchFolder();
    mkdirSync(join(folder, name, '..'), { recursive: true });
    writeFileSync(join(folder, name), '');
    utimesSync(join(folder, name), 1, 1);

    let inside = 0;
    const enter = async () => {
      const found = inside++;
      await setTimeout(1);
      inside--;
      return found;
    };
    const found = await Promise.all(Array.from({ length: 8 }, () => withFileLock(join(folder, 'record'), enter)));
    expect(found).toEqual(Array(8).fill(0));
    expect(readdirSync(folder)).toEqual([]);
  }
});
