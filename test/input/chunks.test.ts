import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import iconv from 'iconv-lite';
import { expect, test } from 'vitest';
import { BLOCK_BYTES } from '../../src/input/text/decode.ts';
import { FileStore } from '../../src/stores/local/files.ts';
import { read, save, split } from './support.ts';

class CountingStore extends FileStore {
  bytesRead = 0;
  open = 0;

  async *read(...range) {
    this.open++;
    try {
      for await (const block of super.read(...range)) {
        this.bytesRead += block.length;
        yield block;
      }
    } finally {
      this.open--;
    }
  }
}

const UNITS = ['a', ' ', ',', ';', '\t', '"', '\\', '\n', '\r', '\r\n', '{', ']', '表', 'あ', '😀'];
const cell = fc.string({ unit: fc.constantFrom(...UNITS), maxLength: 8 });

const csv = (delimiter, lineEnd) => (rows) => {
  const quote = (text) => (/^"|[,;\t\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text);
  return [['id', 'x', 'y'], ...rows].map((row) => row.map(quote).join(delimiter) + lineEnd).join('');
};
const objects = (rows) => rows.map(([id, x, y]) => JSON.stringify({ id, x, y }));
const WRITERS = [
  csv(',', '\n'),
  csv(';', '\r\n'),
  csv('\t', '\r'),
  (rows) => objects(rows).join('\r\n'),
  (rows) => `[${objects(rows).join(',')}]`,
];

test('any chunk size gives the same rows, read at once or cursor by cursor, wherever a block ends', async () => {
  const file = fc.record({
    cells: fc.array(fc.tuple(cell, cell), { minLength: 1, maxLength: 15, size: 'max' }),
    write: fc.constantFrom(...WRITERS),
    encoding: fc.constantFrom('utf-8', 'utf-16le', 'utf-16be', 'gb18030'),
    gzip: fc.boolean(),
    shortOfBlock: fc.integer({ min: 20, max: 150 }),
    chunkRows: fc.integer({ min: 1, max: 8 }),
    maxChunkBytes: fc.constantFrom(30, 2 ** 24),
    resume: fc.boolean(),
  });
  await fc.assert(
    fc.asyncProperty(file, async ({ cells, write, encoding, gzip, shortOfBlock, ...options }) => {
      // The first row is so long that the first block ends among the others.
      const padding = 'p'.repeat(BLOCK_BYTES / (encoding.startsWith('utf-16') ? 2 : 1) - shortOfBlock);
      const rows = [[padding, ''], ...cells].map((row, index) => [String(index), ...row]);
      const bytes = iconv.encode(write(rows), encoding);
      const input = encoding === 'gb18030' ? { encoding } : {};
      const result = await read('data', gzip ? gzipSync(bytes) : bytes, { ...options, input });
      expect(result.cells).toEqual(rows);
      expect(Math.max(...result.chunks.map(({ rowCount }) => rowCount))).toBeLessThanOrEqual(options.chunkRows);
    }),
    { seed: 6, numRuns: 200 },
  );
});

test('damaged text is read or refused, and never crashes the reader', async () => {
  const piece = fc.constantFrom(...UNITS, 'id', '1', '|', '}', '[', ':', '{"a":', '\0', 'sep=', '```', '\ufeff');
  const file = fc.record({
    text: fc.string({ unit: piece, maxLength: 30, size: 'max' }),
    encoding: fc.constantFrom('utf-8', 'utf-16le', 'shift_jis'),
    name: fc.constantFrom('a.csv', 'a.jsonl', 'a.txt'),
    input: fc.constantFrom({}, { header: false }, { header: 2 }, { delimiter: ';;' }, { quotes: 'backslash' }),
    referenced: fc.constantFrom([], ['id']),
  });
  await fc.assert(
    fc.asyncProperty(file, async ({ text, encoding, name, ...options }) => {
      const outcome = await read(name, iconv.encode(text, encoding), options).catch((error) => error);
      if (outcome instanceof Error) expect(outcome.name, outcome.stack).toBe('InvalidInputError');
      else expect(new Set(outcome.names).size).toBe(outcome.names.length);
    }),
    { seed: 6, numRuns: 1000 },
  );
});

const MANY = `id,text\n${Array.from({ length: 60_000 }, (_, id) => `${id},"é ${'word '.repeat(10)}\n"\r\n`).join('')}`;

test('a file is read once, and a cursor continues near where it stopped', async () => {
  const path = save('a.csv', MANY);
  const [whole, resumed] = [new CountingStore(), new CountingStore()];
  const { cells } = await split(path, { objects: whole, chunkRows: 20_000 });
  expect((await split(path, { objects: resumed, chunkRows: 20_000, resume: true })).cells).toEqual(cells);
  expect(cells).toHaveLength(60_000);
  // The first few hundred bytes are read twice, to tell the format.
  expect(whole.bytesRead).toBeLessThan(Buffer.byteLength(MANY) + 1000);
  expect(resumed.bytesRead).toBeLessThan(Buffer.byteLength(MANY) * 1.4);
  expect(resumed.open).toBe(0);
});

test('a limit counts the rows before the cursor, and stops the reading', async () => {
  const store = new CountingStore();
  const { chunks } = await read('a.csv', MANY, { objects: store, limit: 5, chunkRows: 2, resume: true });
  expect(chunks.map(({ rowCount }) => rowCount)).toEqual([2, 2, 1]);
  expect(store.bytesRead).toBeLessThan(MANY.length);
});

test('chunks are bounded in bytes', async () => {
  const { chunks } = await read('a.csv', MANY, { limit: 5000, maxChunkBytes: 10_000 });
  expect(Math.max(...chunks.map(({ bytes }) => bytes.length))).toBeLessThan(11_000);
});

test('a cell of 15 MB is read, and an unclosed quote is refused without reading the rest', async () => {
  expect((await read('a.csv', `a,b\n1,"${'x\n'.repeat(7_500_000)}"\n2,y\n`)).rows[0].b).toHaveLength(15_000_000);
  const store = new CountingStore();
  const unclosed = read('a.csv', `a,b\n1,x\n2,"open\n${'3,some more text\n'.repeat(3_000_000)}`, { objects: store });
  await expect(unclosed).rejects.toThrow(/a.csv:3: this row is longer than the limit of 16 MiB.*quote/);
  expect(store.bytesRead).toBeLessThan(18 * 2 ** 20);
});
