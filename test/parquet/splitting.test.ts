import { readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { InvalidInputError, ObjectChangedError } from '../../src/errors.ts';
import { FileStore } from '../../src/stores/local/files.ts';
import { query } from '../support/duckdb.ts';
import { runPython } from '../support/lake.ts';
import { scratchFolder } from '../support/scratch.ts';
import { cellsOf, chunksOf, copyThrough, split } from './support.ts';

async function fileOf(select, options = '') {
  const path = join(scratchFolder(), 'in.parquet');
  await query(`COPY (${select}) TO '${path}' (FORMAT parquet ${options && `, ${options}`})`);
  return path;
}

async function arrowFileOf(table, options = '') {
  const path = join(scratchFolder(), 'in.parquet');
  await runPython(
    `import sys, pyarrow as pa, pyarrow.parquet as pq\npq.write_table(${table}, sys.argv[1], ${options})`,
    path,
  );
  return path;
}

class CountingStore extends FileStore {
  lengths = [];

  read(object, start, end) {
    this.lengths.push(end - start);
    return super.read(object, start, end);
  }
}

test('any chunk size, limit and cursor give the same rows', async () => {
  const path = await arrowFileOf(
    `pa.table({'id': range(300), 'word': [None if n % 5 == 0 else 'w' * (n % 9) for n in range(300)],
      'lists': [None if n % 7 == 0 else [[n] * k for k in range(n % 4)] for n in range(300)]})`,
    'row_group_size=130, data_page_size=1, write_batch_size=11',
  );
  const expected = Array.from({ length: 300 }, (_, n) => ({
    id: n,
    word: n % 5 ? 'w'.repeat(n % 9) : null,
    lists: n % 7 ? Array.from({ length: n % 4 }, (_, k) => new Array(k).fill(n)) : null,
  }));
  const options = fc.record({
    rows: fc.integer({ min: 1, max: 350 }),
    maxChunkBytes: fc.integer({ min: 100, max: 20_000 }),
    limit: fc.option(fc.integer({ min: 1, max: 350 }), { nil: undefined }),
  });
  await fc.assert(
    fc.asyncProperty(options, fc.nat(), async (options, stop) => {
      const chunks = await split(path, options);
      expect(Math.max(...chunks.map((chunk) => chunk.rowCount))).toBeLessThanOrEqual(options.rows);
      const before = chunks.slice(0, 1 + (stop % chunks.length));
      const after = await split(path, { ...options, cursor: before.at(-1).cursor });
      expect(await cellsOf([...before, ...after])).toEqual(expected.slice(0, options.limit));
    }),
    { seed: 6, numRuns: 25 },
  );
});

test('a row group of a million rows is read once, and never whole', async () => {
  const path = await arrowFileOf(
    `pa.table({'id': range(10**6), 'text': [f'{n:024}' for n in range(10**6)]})`,
    `compression='none'`,
  );
  const { size } = statSync(path);
  const objects = new CountingStore();
  let [rows, last] = [0, undefined];
  for await (last of chunksOf(path, { objects, rows: 10_000 })) rows += last.rowCount;
  expect(rows).toBe(1_000_000);
  expect((await cellsOf([last])).at(-1)).toEqual({ id: 999_999, text: '999999'.padStart(24, '0') });
  expect(objects.lengths.reduce((sum, length) => sum + length)).toBeLessThan(size * 1.1);
  expect(Math.max(...objects.lengths)).toBeLessThan(size / 2);
  expect(await cellsOf(await split(path, { cursor: 999_999 }))).toMatchObject([{ id: 999_999 }]);
});

test('chunks of large rows are bounded in bytes, however well the file compresses them', async () => {
  const path = await fileOf(`SELECT repeat('x', 100000) AS text FROM range(25)`);
  expect((await split(path, { maxChunkBytes: 1e6 })).map((chunk) => chunk.rowCount)).toEqual([10, 10, 5]);
});

test('partition folders become columns, unless the file has them', async () => {
  const path = await fileOf(`SELECT 1 AS id, 2024 AS year`);
  const rows = await cellsOf(await split(path, { partition: { year: '2024', zip: '007', city: null } }));
  expect(rows).toEqual([{ id: 1, year: 2024, zip: '007', city: null }]);
});

describe('files that differ', () => {
  test('get the union of their columns and fields, whatever their nullability and layout', async () => {
    const strict = await arrowFileOf(
      `pa.table({'id': [1], 'tags': [['a']], 'who': [{'name': 'Ada'}], 'price': [1], 'note': [None]}, pa.schema([
        pa.field('id', pa.int32(), False), pa.field('tags', pa.list_(pa.field('item', pa.string(), False)), False),
        ('who', pa.struct([pa.field('name', pa.string(), False)])), ('price', pa.decimal128(4, 1)), ('note', pa.null())]))`,
      'use_compliant_nested_type=False',
    );
    const loose = await fileOf(
      `SELECT 2.5::decimal(4, 1) AS price, {'age': 3, 'name': NULL::text} AS who, NULL::int AS id, [NULL::text] AS tags,
        ['late'] AS note, true AS extra`,
    );
    expect(await query(`FROM '${await copyThrough([strict, loose], scratchFolder())}'`)).toEqual([
      { id: 1, tags: ['a'], who: { name: 'Ada', age: null }, price: '1.0', note: null, extra: null },
      { id: null, tags: [null], who: { name: null, age: 3 }, price: '2.5', note: ['late'], extra: true },
    ]);
  });

  test('in a type are refused by column', async () => {
    const paths = [await fileOf(`SELECT [now()::timestamp_ms] AS at`), await fileOf(`SELECT [now()::timestamp] AS at`)];
    await expect(copyThrough(paths, scratchFolder())).rejects.toThrow(
      `${paths[1]}: column "at" is list<timestamp(us)>, but list<timestamp(ms)>`,
    );
  });
});

describe('refuses, with the file and the reason,', () => {
  async function expectRefusal(path, reason) {
    const error = await split(path).catch((error) => error);
    expect(error).toBeInstanceOf(InvalidInputError);
    expect(error.message).toContain(path);
    expect(error.message).toContain(reason);
  }

  function damage(path, change) {
    const bytes = readFileSync(path);
    writeFileSync(path, change(bytes) ?? bytes);
    return path;
  }

  test('a file that was cut short', async () => {
    await expectRefusal(
      damage(await fileOf('FROM range(9)'), (bytes) => bytes.subarray(0, -9)),
      'cut short',
    );
  });

  test('an encrypted file', async () => {
    const path = damage(await fileOf('FROM range(9)'), (bytes) => bytes.fill('PARE', bytes.length - 4));
    await expectRefusal(path, 'it is encrypted');
  });

  test('a page that fails its checksum', async () => {
    const path = await arrowFileOf(`pa.table({'a': ['hello']})`, `write_page_checksum=True, compression='none'`);
    damage(path, (bytes) => bytes.fill('j', bytes.indexOf('hello'), bytes.indexOf('ello')));
    await expectRefusal(path, 'column "a": a page fails its checksum');
  });

  test('a damaged Arrow schema, whichever of its bytes is wrong', async () => {
    const path = await arrowFileOf(`pa.table({'at': pa.array([[1]], pa.list_(pa.timestamp('ms', 'Asia/Tokyo')))})`);
    const file = readFileSync(path, 'latin1');
    const [base64] = /\/{5}[\w+/]+=*/.exec(file);
    const refusals = [];
    for (let at = 0; at < Buffer.from(base64, 'base64').length; at++) {
      const damaged = Buffer.from(base64, 'base64').fill(0x7f, at, at + 1);
      writeFileSync(path, file.replace(base64, damaged.toString('base64')), 'latin1');
      await split(path).catch((error) => refusals.push(`${error.name}: ${error.message}`));
    }
    expect([...new Set(refusals)]).toEqual([expect.stringMatching(/^InvalidInputError: .* in its footer is damaged/)]);
  });

  test('two columns of one name', async () => {
    await expectRefusal(await arrowFileOf(`pa.table([[1], [2]], ['a', 'a'])`), 'two of its columns are named "a"');
  });

  test('a row past the size limit', async () => {
    await expectRefusal(await fileOf(`SELECT repeat('x', range * 68000000) FROM range(2)`), 'row 2 is larger');
  });

  test('nesting past the limit', async () => {
    await expectRefusal(await fileOf(`SELECT ${'['.repeat(51)}1${']'.repeat(51)}`), 'nested more than 100 levels');
  });

  test('random damage, unless it goes unnoticed', async () => {
    const path = await fileOf(`SELECT range AS id, [range::text, NULL] AS l, {'a': range % 3} AS s FROM range(40)`);
    const original = readFileSync(path);
    let refused = 0;
    await fc.assert(
      fc.asyncProperty(fc.nat(original.length - 1), fc.nat(255), async (at, byte) => {
        writeFileSync(path, Buffer.from(original).fill(byte, at, at + 1));
        const error = await split(path).then(
          () => undefined,
          (error) => error,
        );
        if (error) refused++;
        return !error || error instanceof InvalidInputError;
      }),
      { seed: 6, numRuns: 400 },
    );
    expect(refused).toBeGreaterThan(50);
  });
});

test('a file that changes while it is read is not called damaged', async () => {
  const path = await fileOf('FROM range(9)');
  class Overwritten extends FileStore {
    read(object, start, end) {
      return super.read(start === 4 ? { ...object, etag: 'earlier' } : object, start, end);
    }
  }
  await expect(split(path, { objects: new Overwritten() })).rejects.toThrow(ObjectChangedError);
});
