import fc from 'fast-check';
import { expect, test } from 'vitest';
import { formatDollars, formatDuration, formatShare } from '../../src/format.ts';
import { distributionOf } from '../../src/stats/distribution.ts';
import { mergeStats } from '../../src/stats/stats.ts';
import { latencyPercentile } from '../../src/stats/timing.ts';
import { failure, resultOf, rowsUpTo, START, statsOf } from './rows.ts';

const distributions = (stats) => Object.fromEntries(stats.fields.map((field) => [field.name, distributionOf(field)]));
const sampledRows = (stats) => stats.sample.map(({ item }) => item.row).sort((a, b) => a - b);
const struct = (members) => ({ struct: Object.entries(members).map(([name, type]) => ({ name, type })) });

test('each kind of result field gets its distribution', async () => {
  const schema = {
    type: 'object',
    $defs: { colour: { enum: ['red', 'blue', '__proto__'] } },
    properties: {
      colour: { anyOf: [{ $ref: '#/$defs/colour' }, { type: 'null' }] },
      tags: { type: 'array', items: { enum: ['a', 'b'] } },
      found: { type: 'array', items: { type: 'object', properties: { kind: { enum: ['x', 'y'] } } } },
    },
  };
  const type = struct({
    flag: 'boolean',
    colour: 'text',
    tags: { list: 'text' },
    author: struct({ age: 'integer' }),
    note: 'text',
    found: { list: struct({ kind: 'text' }) },
  });
  const values = [
    { flag: true, colour: 'red', tags: ['a', 'a', 'b'], author: { age: 10n }, note: 'ab', found: [{ kind: 'x' }] },
    { flag: false, colour: '__proto__', tags: ['a'], author: { age: 20 }, note: 'abcd', found: [] },
    { flag: false, colour: null, tags: [], author: { age: 30 }, note: null, found: [{ kind: 'x' }, { kind: 'y' }] },
    { flag: false, colour: 'red', tags: [], author: null, note: null, found: [] },
  ];
  const results = values.map((value, at) => resultOf(at + 1, value));
  results.push(resultOf(5, null, failure('refusal')), resultOf(6, null, { status: 'skipped', calls: 0 }));

  const fields = distributions(await statsOf(results, { type, schema }));
  expect(Object.entries(fields.colour.shares)).toEqual([
    ['red', 0.5],
    ['blue', 0],
    ['__proto__', 0.25],
    ['null', 0.25],
  ]);
  expect(fields).toMatchObject({
    flag: { kind: 'shares', rows: 4, shares: { true: 0.25, false: 0.75 } },
    tags: { shares: { a: 0.5, b: 0.25 } },
    'author.age': { kind: 'number', rows: 3, missing: 1, mean: 20, sd: 10, min: 10, max: 30 },
    note: { kind: 'length', rows: 2, mean: 3 },
    found: { kind: 'items', mean: 0.75 },
    'found[].kind': { shares: { x: 0.5, y: 0.25 } },
  });
});

test('an embedding is sampled as its first numbers', async () => {
  const stats = await statsOf([resultOf(1, new Float32Array(384).fill(0.5))], { type: { list: 'float32' } });
  expect(distributions(stats).response).toMatchObject({ kind: 'items', mean: 384 });
  expect(stats.sample[0].item.output).toBe('384 numbers: 0.5000, 0.5000, 0.5000, 0.5000, …');
});

test('any chunking and grouping gives the statistics of the whole', async () => {
  const row = fc.record({
    value: fc.oneof(fc.integer({ min: -50, max: 50 }), fc.double({ min: -1e12, max: 1e12, noNaN: true })),
    at: fc.nat(1e9),
    failed: fc.boolean(),
  });
  const property = fc.asyncProperty(fc.array(row, { maxLength: 500, size: 'max' }), fc.nat(90), async (rows, size) => {
    const results = rows.map(({ value, at, failed }, index) =>
      resultOf(index + 1, value, { ...(failed && failure('empty')), meta: { answered_at: START + at } }),
    );
    const parts = [];
    for (let at = 0; at <= results.length; at += size + 10) {
      parts.push(await statsOf(results.slice(at, at + size + 10), { type: 'number' }));
    }
    const whole = await statsOf(results, { type: 'number' });
    const { mean, squares, ...exact } = whole.fields[0].numbers;
    for (const merged of [
      mergeStats(parts),
      parts.reduceRight((all, part) => mergeStats([all, part]), mergeStats([])),
    ]) {
      expect({ ...merged, fields: [] }).toEqual({ ...whole, fields: [] });
      expect(merged.fields[0].numbers).toMatchObject(exact);
      expect(merged.fields[0].numbers.mean).toBeCloseTo(mean, 1);
      expect((merged.fields[0].numbers.squares + 1) / (squares + 1)).toBeCloseTo(1, 6);
    }
  });
  await fc.assert(property, { seed: 1, numRuns: 40 });
});

test.each([
  [7, 7],
  [500, 20],
  [10_000, 100],
  [150_000, 1000],
])('the sample of %i rows has %i, from all over the input', async (count, size) => {
  const rows = sampledRows(await statsOf(rowsUpTo(count, (row) => resultOf(row, 'yes'))));
  expect(new Set(rows).size).toBe(size);
  expect(rows[0]).toBeLessThan(count / 4);
  expect(rows.at(-1)).toBeGreaterThan(count * 0.75);
});

test('a sampled row holds its own input, output, model and prompt version', async () => {
  const stats = await statsOf(rowsUpTo(300, (row) => resultOf(row, `answer ${row}`)));
  for (const { item } of stats.sample) {
    expect(item).toMatchObject({ input: { text: `ticket ${item.row}` }, output: `answer ${item.row}` });
    expect(item).toMatchObject({ model: 'gpt-4o-mini-2024-07-18', prompt_version: 'v1' });
  }
});

test('many small sources are sampled at 1% too', async () => {
  const results = rowsUpTo(50_000, (row) =>
    resultOf(1 + (row % 5), 'yes', { meta: { source: `f${row - (row % 5)}` } }),
  );
  expect(Math.abs((await statsOf(results)).sample.length - 500)).toBeLessThan(70);
});

test('the size stays bounded, however many and long the rows', async () => {
  const long = 'x'.repeat(50_000);
  let total = mergeStats([]);
  const sizes = [];
  for (let chunk = 0; chunk < 300; chunk++) {
    const results = rowsUpTo(1000, (row) => resultOf(chunk * 1000 + row, long, row % 2 ? failure('empty', long) : {}));
    total = mergeStats([total, await statsOf(results, { textOf: () => long })]);
    if (chunk % 150 === 149) sizes.push(JSON.stringify(total).length);
  }
  expect(total.errors).toMatchObject([{ kind: 'empty', rows: 150_000, examples: { length: 3 } }]);
  expect(sizes[1]).toBeLessThan(Math.min(sizes[0] * 1.01, 6.5e6));
});

test('timing covers the rows that were called for', async () => {
  const called = rowsUpTo(1000, (row) => resultOf(row, 'yes', { meta: { latency_ms: row } }));
  const cached = resultOf(1001, 'yes', { calls: 0, meta: { latency_ms: 1e6, answered_at: 0 } });
  const { timing } = await statsOf([...called, cached]);
  expect(latencyPercentile(timing, 0.5) / 500).toBeCloseTo(1, 1);
  expect(latencyPercentile(timing, 1)).toBeLessThan(1100);
  expect(timing.throughput.bins[1]).toEqual([START / 100 + 1, 10, 300, 50]);
});

test('figures read as a person would write them', () => {
  expect([0, 0.00042, 1.234, 12345.6].map(formatDollars)).toEqual(['$0.00', '$0.00042', '$1.23', '$12,345.60']);
  expect([0, 0.00002, 0.1234, 0.99999, 1].map(formatShare)).toEqual(['0%', '0.002%', '12.3%', '99.999%', '100%']);
  const durations = ['250 ms', '4.3 s', '2 min', '2 h 5 min', '3 days 11 h'];
  expect([0.25, 4.31, 119.7, 7500, 300_000].map(formatDuration)).toEqual(durations);
});
