import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { strToU8, zipSync } from 'fflate';
import { describe, expect, test } from 'vitest';
import { read } from './support.ts';

const ROWS = Array.from({ length: 30_000 }, (_, at) => [`${at % 100}`, `row ${at % 7}`]);
const CSV = strToU8(`id,text\n${ROWS.join('\n')}\n`);
/** That text, of several blocks, as `zstd` and `bzip2 -1` pack it. */
const fixture = (name) => readFileSync(join(import.meta.dirname, 'fixtures', name));
const PACKED = {
  zstd: fixture('rows.csv.zst'),
  bzip2: fixture('rows.csv.bz2'),
  zip: Buffer.from(zipSync({ 'a/rows.csv': [CSV, { level: 0 }], '__MACOSX/a/._rows.csv': CSV, 'README.txt': CSV })),
};

describe.each(Object.entries(PACKED))('%s', (packing, bytes) => {
  test('is read, also from a cursor', async () => {
    expect((await read('data', bytes, { resume: true, chunkRows: 20_000 })).cells.join()).toBe(ROWS.join());
  });

  test('is refused if it is cut short, or if a byte has changed', async () => {
    const changed = Buffer.from(bytes);
    changed[packing === 'zip' ? 1000 : bytes.length - 3] ^= 16;
    for (const content of [bytes.subarray(0, -9), changed]) {
      await expect(read('data', content)).rejects.toThrow(`the ${packing} data is damaged or cut short`);
    }
  });
});

test.each(['zstd', 'bzip2'])('files of %s may be joined', async (packing) => {
  expect((await read('data', Buffer.concat([PACKED[packing], PACKED[packing]]))).rows).toHaveLength(60_001);
});

test('input.include picks a file in a zip, whose name tells its format', async () => {
  const zip = zipSync({ 'train.csv': CSV, 'test.txt': strToU8('a,b\n') });
  await expect(read('a.zip', zip)).rejects.toThrow(/"train.csv", "test.txt".*input.include/);
  expect((await read('a.zip', zip, { input: { include: 'test.*' } })).rows).toEqual([{ text: 'a,b' }]);
});

const tar = Buffer.alloc(1024).fill('rows.csv', 0, 8).fill('ustar', 257, 262);

test.each([
  ['a tar archive', tar],
  ['a tar archive', gzipSync(tar)],
  ['an Arrow', Buffer.from('ARROW1\0\0')],
  ['an Arrow', Buffer.from('ffffffff78000000', 'hex')],
  ['window is over the limit of 128 MiB', Buffer.from('28b52ffd00a8010000', 'hex')],
])('a refusal says "%s"', async (cause, content) => {
  await expect(read('data', content)).rejects.toThrow(cause);
});
