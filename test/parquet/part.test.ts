import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { encodeCellChunk, openChunk, readPart, streamAdded, writePart } from '../../src/parquet/index.ts';
import { columnOf } from '../../src/table/columns.ts';
import { bytesSource } from '../../src/table/stored-file.ts';
import { ExactNumber } from '../../src/table/value-type.ts';
import { query } from '../support/duckdb.ts';
import { scratchFolder } from '../support/scratch.ts';

const struct = (fields) => ({ struct: Object.entries(fields).map(([name, type]) => ({ name, type })) });
const cellChunk = (names, rows) => openChunk(encodeCellChunk(names, rows));

function saved(bytes) {
  const path = join(scratchFolder(), 'part.parquet');
  writeFileSync(path, bytes);
  return `'${path}'`;
}

test('a chunk gives back every kind of cell, and nulls for what it lacks', async () => {
  const nested = JSON.parse('{"__proto__": ["list", {"bigint": "1"}]}');
  const cells = ['é\n', 2n ** 70n, new ExactNumber('0.10'), -0, Number.NaN, nested];
  const names = ['a', 'b', 'c', 'd', 'e', '__proto__'];
  const chunk = await cellChunk(names, [cells, ['short']]);
  expect(Object.entries((await chunk.rows())[0])).toEqual(names.map((name, index) => [name, cells[index]]));
  expect(await chunk.rows(['a', 'b', 'constructor'], [1])).toEqual([{ a: 'short', b: null, constructor: null }]);
});

test('DuckDB reads cells as the types of their columns', async () => {
  const columns = Object.entries({
    id: 'bigint',
    mixed: 'text',
    any: 'json',
    day: 'date',
    at: 'datetime',
    nested: struct({ tags: { list: 'number' }, constructor: 'boolean' }),
    missing: 'text',
  }).map(([name, type]) => columnOf(name, type));
  const chunk = await cellChunk(
    columns.slice(0, -1).map((column) => column.name),
    [
      [9007199254740993n, { a: 2n ** 64n }, 'x', '1969-12-31', '2024-02-29T23:59:59.250', { tags: [1.5, null] }],
      [-5, 7, [1], null, '2024-03-01', { tags: [], constructor: true }],
    ],
  );
  expect(await query(`FROM ${saved(await writePart(chunk, columns, []))}`)).toEqual([
    {
      id: '9007199254740993',
      mixed: '{"a":18446744073709551616}',
      any: '"x"',
      day: '1969-12-31',
      at: '2024-02-29 23:59:59.25',
      nested: { tags: [1.5, null], constructor: null },
      missing: null,
    },
    {
      id: '-5',
      mixed: '7',
      any: '[1]',
      day: null,
      at: '2024-03-01 00:00:00',
      nested: { tags: [], constructor: true },
      missing: null,
    },
  ]);
});

test('only the given rows are written, even none', async () => {
  const chunk = await cellChunk(['a'], [['x'], ['y'], ['z']]);
  const write = (values, indexes) =>
    writePart(chunk, [columnOf('a', 'text')], [{ name: 'v', type: { list: 'float32' }, values }], indexes);
  expect(await query(`FROM ${saved(await write([Float32Array.of(0.5, 2), null], [2, 0]))}`)).toEqual([
    { a: 'z', v: [0.5, 2] },
    { a: 'x', v: null },
  ]);
  const empty = await write([], []);
  expect(await query(`SELECT count(a)::int AS a, count(v)::int AS v FROM ${saved(empty)}`)).toEqual([{ a: 0, v: 0 }]);
  expect(await readPart(empty)).toEqual([]);
});

test('a part whose column is only nulls agrees with a later one that has a type', async () => {
  const write = async (type, cell) =>
    saved(await writePart(await cellChunk(['a'], [[cell]]), [columnOf('a', type)], []));
  const parts = [await write('null', null), await write({ list: 'text' }, ['x'])];
  expect(await query(`FROM read_parquet([${parts}], union_by_name = true)`)).toEqual([{ a: null }, { a: ['x'] }]);
});

test('a column of many pages keeps its rows in line', async () => {
  const rows = Array.from({ length: 3000 }, (_, row) => [String(row).padEnd(400, '.')]);
  const values = rows.map((_, row) => (row % 7 ? new Float32Array(300).fill(row) : null));
  const added = [{ name: 'v', type: { list: 'float32' }, values }];
  const part = await writePart(await cellChunk(['a'], rows), [columnOf('a', 'text')], added);
  const matching = `SELECT count(*)::int AS n FROM ${saved(part)} WHERE rtrim(a, '.')::int = v[300]`;
  expect(await query(matching)).toEqual([{ n: values.filter(Boolean).length }]);
});

test('an integer beyond 64 bits is never wrapped around', async () => {
  const added = [{ name: 'n', type: 'integer', values: [1e30] }];
  await expect(writePart(await cellChunk([], [[]]), [], added)).rejects.toThrow('cannot be written as int64');
});

test('added values of any type come back as they were given', async () => {
  const scalars = {
    text: fc.string({ unit: 'binary' }),
    integer: fc.oneof(fc.maxSafeInteger(), fc.bigInt(2n ** 53n, 2n ** 63n - 1n)),
    number: fc.double(),
    float32: fc.float(),
    boolean: fc.boolean(),
    timestamp: fc.integer({ min: -1e14, max: 1e14 }),
    json: fc.json().map(JSON.parse),
  };
  const { type } = fc.letrec((tie) => ({
    type: fc.oneof(
      { maxDepth: 4 },
      fc.constantFrom(...Object.keys(scalars)),
      fc.record({ list: tie('type') }),
      fc.dictionary(fc.constantFrom('a', 'b.c', 'length', 'toString'), tie('type'), { minKeys: 1 }).map(struct),
    ),
  }));
  const present = (of) => {
    if (typeof of === 'string') return scalars[of];
    if (of.list) return fc.array(valueFor(of.list), { maxLength: 3 });
    return fc.record(Object.fromEntries(of.struct.map((field) => [field.name, valueFor(field.type)])));
  };
  const valueFor = (of) => fc.option(present(of), { freq: 4 });
  const fields = type.chain((of) =>
    fc.record({ name: fc.constant('v'), type: fc.constant(of), values: fc.array(valueFor(of)) }),
  );
  await fc.assert(
    fc.asyncProperty(fields, async (field) => {
      const rows = field.values.map(() => []);
      const part = await writePart(await cellChunk([], rows), [], [field]);
      const values = [];
      for await (const { added } of streamAdded(bytesSource(part), [field])) values.push(...added[0]);
      expect(values).toEqual(field.values);
    }),
    { seed: 1, numRuns: 200 },
  );
});
