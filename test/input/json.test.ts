import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { openChunk, readPart, writePart } from '../../src/parquet/index.ts';
import { cellText } from '../../src/table/cell-text.ts';
import { query } from '../support/duckdb.ts';
import { read, save } from './support.ts';

const ROWS = [
  { id: 1, text: 'a "}" \\' },
  { id: 2, text: 'b\nc' },
];
const LINES = ROWS.map((row) => `${JSON.stringify(row)}\n`).join('');

test.each([
  ['a.jsonl', LINES],
  ['crlf.jsonl', `\ufeff\r\n${LINES.replaceAll('\n', '\r\n \r\n')}`],
  ['array.jsonl', JSON.stringify(ROWS)],
  ['pretty.json', JSON.stringify(ROWS, null, 2)],
  ['jq.json', ROWS.map((row) => JSON.stringify(row, null, 2)).join('\n')],
  ['wrong.csv', LINES],
  ['wrong.txt', LINES],
  ['A.JSONL.GZ', gzipSync(LINES)],
  ['utf16.jsonl', Buffer.from(LINES, 'utf16le')],
])('%s gives the same rows', async (name, content) => {
  expect((await read(name, content, { referenced: ['text'] })).rows).toEqual(ROWS);
});

test.each([
  '9007199254740993',
  '-123456789012345678901234567890',
  '0.12345678901234567890123',
  '1e400',
  '1e-400',
  '0.30000000000000004',
  '{"id":9007199254740993,"s":"9007199254740993 NaN"}',
  '-Infinity',
])('%s reaches a prompt as it was written', async (literal) => {
  const { rows } = await read('a.jsonl', `{"value": ${literal}}`);
  expect(cellText(rows[0].value)).toBe(literal);
});

test('NaN, which is how pandas writes a missing value, is null', async () => {
  const { rows } = await read('a.jsonl', '{"text": NaN, "other": "NaN"}\n{"text": "Hello", "other": "b"}');
  expect(rows[0]).toEqual({ text: null, other: 'NaN' });
});

test('late keys, mixed types and nested values give one schema, and exact values', async () => {
  const content = [
    '{"id":9007199254740993,"score":1,"mixed":7,"wide":9007199254740993,"none":null,"__proto__":{"a":1}}',
    '{"id":2,"score":0.5,"mixed":"seven","wide":0.5,"late":true,"__proto__":[1,"b"]}',
  ].join('\n');
  const { chunks } = await read('a.jsonl', content, { chunkRows: 1, resume: true });
  const parts = [];
  for (const { bytes } of chunks) {
    const path = save('part.parquet', await writePart(await openChunk(bytes), chunks.at(-1).columns, []));
    parts.push(
      ...(await query(`SELECT typeof(id) AS kind, * EXCLUDE (__proto__), __proto__ AS nested FROM '${path}'`)),
    );
  }
  const both = { kind: 'BIGINT', none: null };
  expect(parts).toEqual([
    { ...both, id: '9007199254740993', score: 1, mixed: '7', wide: '9007199254740993', late: null, nested: '{"a":1}' },
    { ...both, id: '2', score: 0.5, mixed: 'seven', wide: '0.5', late: true, nested: '[1,"b"]' },
  ]);
});

test('nested values of one shape become lists and structs', async () => {
  const content = '{"a":{"x":1},"b":[],"c":[1,"x"]}\n{"a":{"x":0.5,"y":[{"z":true}]},"b":["t"],"c":[2]}';
  const { chunks } = await read('a.jsonl', content);
  const path = save('part.parquet', await writePart(await openChunk(chunks[0].bytes), chunks[0].columns, []));
  expect(await query(`FROM '${path}'`)).toEqual([
    { a: { x: 1, y: null }, b: [], c: '[1,"x"]' },
    { a: { x: 0.5, y: [{ z: true }] }, b: ['t'], c: '[2]' },
  ]);
});

test('whatever values a column holds, its parts give them back', async () => {
  const { value } = fc.letrec((tie) => ({
    value: fc.oneof(
      { maxDepth: 3 },
      fc.constantFrom(null, 1, 0.5, 'x', true),
      fc.array(tie('value'), { maxLength: 2 }),
      fc.dictionary(fc.constantFrom('a', 'A', 'b', ''), tie('value'), { maxKeys: 2, noNullPrototype: true }),
    ),
  }));
  // A key that a struct's row lacks comes back as null, and a value of no one type as its JSON.
  const comparable = (cell) =>
    JSON.parse(JSON.stringify(cell), (_, inner) => {
      if (typeof inner === 'string' && inner !== 'x') return comparable(JSON.parse(inner));
      return inner ?? undefined;
    });
  await fc.assert(
    fc.asyncProperty(fc.array(value, { minLength: 1, maxLength: 3 }), async (values) => {
      const rows = values.map((value) => ({ value }));
      const { chunks } = await read('a.json', JSON.stringify(rows), { chunkRows: 1 });
      const parts = chunks.map(async ({ bytes }) =>
        readPart(await writePart(await openChunk(bytes), chunks.at(-1).columns, [])),
      );
      expect(comparable((await Promise.all(parts)).flat())).toEqual(comparable(rows));
    }),
    { seed: 6, numRuns: 300 },
  );
});

test.each([
  ['a broken line', '{"a":1}\n{"a":oops}\n', /a.jsonl:2: .*not valid JSON/],
  ['a line cut short', '{"a":1}\n{"a":"x\n{"a":3}\n', /a.jsonl:2: /],
  ['an array cut short', '[{"a":1},\n{"a":2}', /a.jsonl:2: the array is never closed/],
  ['a second array', '[{"a":1}]\n[{"a":2}]', /a.jsonl:2: .*follows the array's end/],
  ['a row that is no object', '{"a":1}\n\n"text"\n', /a.jsonl:3: each row must be a JSON object/],
  ['a comment', '// export\n{"a":1}\n', /a.jsonl:1: .*"\/\/ export"/],
  ['deep nesting', `{"a":${'['.repeat(100_000)}`, /a.jsonl:1: .*limit of 100 levels/],
  ['too many keys', JSON.stringify({ ...Array(17_000).fill(1) }), /limit of 16384 columns/],
])('%s is refused', async (_, content, message) => {
  await expect(read('a.jsonl', content)).rejects.toMatchObject({
    name: 'InvalidInputError',
    message: expect.stringMatching(message),
  });
});

test.each([
  ['{"id":{"0":1,"1":2},"text":{"0":"a","1":"b"}}', 'orient="records"'],
  ['{"next":null,"data":[{"text":"a"},{"text":"b"}]}\n', 'inside the key "data"'],
])('a whole table in one object is refused unless input.format makes it a row: %s', async (content, remedy) => {
  await expect(read('a.json', content, { referenced: ['text'] })).rejects.toThrow(remedy);
  expect((await read('a.json', content, { referenced: ['text'], input: { format: 'jsonl' } })).rows).toHaveLength(1);
});

test('one row may hold a list of objects', async () => {
  const { rows } = await read('a.json', '{"text":"a","replies":[{"text":"b"}]}', { referenced: ['text'] });
  expect(rows).toHaveLength(1);
});
