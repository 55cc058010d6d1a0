import { existsSync, renameSync, rmSync, utimesSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { readOutput } from '../support/duckdb.ts';
import { csvOf, workbench } from '../support/runs.ts';
import { simulatorFor } from '../support/simulator.ts';

test.each([
  [{ model: 'openai/gpt-4o' }, 5],
  [{ params: { temperature: 0.5 } }, 5],
  [{ maxTokens: 99 }, 5],
  [{ system: 'Be brief.' }, 5],
  [{ prompt: 'Now: {{message}}' }, 5],
  [{ column: 'typed', schema: { type: 'object', properties: { label: { type: 'string' } }, required: ['label'] } }, 5],
  [{ where: 'id < 2' }, 0],
  [{ column: 'answer' }, 0],
])('a job changed by %o replaces the parts with %d calls', async (change, calls) => {
  const bench = await workbench(5);
  await bench.run();
  const [before] = bench.parts();
  expect(await bench.run(change)).toMatchObject({ status: 'finished', rows: 5, calls });
  expect(bench.parts()).toHaveLength(1);
  expect(bench.parts()).not.toContain(before);
});

test('another endpoint misses the ledger', async () => {
  const bench = await workbench(5);
  await bench.run();
  expect(await bench.run({ baseUrl: (await simulatorFor()).url })).toMatchObject({ calls: 5 });
});

test('limits, a budget, a touch and a moved project change nothing', async () => {
  const bench = await workbench(5);
  const [input, out] = [bench.write('a/rows.csv', csvOf(5)), join(bench.folder, 'a/out')];
  const { run } = await bench.run({ maxTokens: 20 }, { input, out });
  utimesSync(input, 1, 1);
  renameSync(join(bench.folder, 'a'), join(bench.folder, 'b'));
  const moved = { input: join(bench.folder, 'b/rows.csv'), out: join(bench.folder, 'b/out') };
  await bench.run({ maxTokens: 20, budget: 3, limits: { rpm: 9 }, retry: { attempts: 2 }, name: 'other' }, moved);
  expect(await readOutput(moved.out, 'DISTINCT response_meta.run, count(*) OVER ()::int AS rows')).toEqual([
    { run, rows: 5 },
  ]);
});

test('a folder run again does only its new and changed files', async () => {
  const bench = await workbench(0);
  const input = join(bench.folder, 'in');
  for (const name of ['same', 'changed'])
    bench.write(
      `in/${name}.csv`,
      csvOf(3, (row) => `${name} ${row}`),
    );
  await bench.run({}, { input });
  const same = bench.parts().find((name) => name.includes('same'));

  bench.write(
    'in/changed.csv',
    csvOf(4, (row) => `changed ${row}`),
  );
  bench.write('in/new.jsonl', '{"message": "new", "extra": 1}\n');
  expect(await bench.run({}, { input })).toMatchObject({ rows: 8, ok: 8, calls: 2 });
  expect(bench.parts()).toHaveLength(3);
  expect(bench.parts()).toContain(same);
  expect(await readOutput(bench.out, 'count(*)::int AS rows, count(extra)::int AS extra')).toEqual([
    { rows: 8, extra: 1 },
  ]);
});

test('a part that someone deleted is made again from the ledger', async () => {
  const bench = await workbench(700);
  await bench.run();
  rmSync(join(bench.out, bench.parts()[1]));
  expect(await bench.run()).toMatchObject({ ok: 700, calls: 0 });
  await bench.expectWhole();
});

test('with dedupe off, rows that have only moved are known by their id', async () => {
  const bench = await workbench(0);
  bench.write('rows.csv', 'id,message\na,same\nb,same\n');
  expect(await bench.run({ dedupe: false, id: 'id' })).toMatchObject({ calls: 2 });
  bench.write('rows.csv', 'id,message\nc,same\nb,same\na,same\n');
  expect(await bench.run({ dedupe: false, id: 'id' })).toMatchObject({ calls: 1 });
});

describe('--limit', () => {
  test('is completed by a full run, which a later limit does not cut back', async () => {
    const bench = await workbench(700);
    expect(await bench.run({}, { limit: 100 })).toMatchObject({ rows: 100, calls: 100 });
    await bench.expectWhole(100);
    expect(await bench.run()).toMatchObject({ rows: 700, cached: 100, calls: 600 });
    await bench.run({}, { limit: 10 });
    await bench.expectWhole(700);
  });

  test('counts rows across files', async () => {
    const bench = await workbench(0);
    for (const name of ['a', 'b', 'c'])
      bench.write(
        `in/${name}.csv`,
        csvOf(4, (row) => `${name} ${row}`),
      );
    expect(await bench.run({}, { input: join(bench.folder, 'in'), limit: 6 })).toMatchObject({ rows: 6, calls: 6 });
  });

  test('does not bind the full run to the types of the first rows', async () => {
    const bench = await workbench(0);
    const input = bench.write('rows.jsonl', '{"message": "a", "n": 1}\n{"message": "b", "n": "two"}\n');
    await bench.run({}, { input, limit: 1 });
    await bench.run({}, { input });
    expect(await readOutput(bench.out, 'n')).toEqual([{ n: '1' }, { n: 'two' }]);
  });
});

describe('--retry-failed', () => {
  const failing = ({ prompt }) => ({ 'message 1': { stop: 'length' }, 'message 600': { failure: 'too_long' } })[prompt];

  test('is the only way to buy a billed failure again', async () => {
    const bench = await workbench(700, { script: failing });
    expect(await bench.run()).toMatchObject({ ok: 698, error: 2 });
    bench.simulator.configure({ script: null });
    expect(await bench.run()).toMatchObject({ error: 2, calls: 0 });
    expect(await bench.run({}, { out: join(bench.folder, 'other') })).toMatchObject({ error: 1, calls: 1 });
    expect(await bench.run({}, { retryFailed: true })).toMatchObject({ ok: 700, calls: 1 });
    await bench.expectWhole();
  });

  test('with a changed job keeps the other rows with the version that made them', async () => {
    const bench = await workbench(700, { script: failing });
    const first = await bench.run({ maxTokens: 20 });
    bench.simulator.configure({ script: null });
    const retry = await bench.run({ maxTokens: 40 }, { retryFailed: true });
    expect(retry).toMatchObject({ ok: 700, cached: 698, calls: 2 });
    expect(retry.cost_usd).toBeLessThan(first.cost_usd / 100);

    const versions = (await readOutput(bench.out, 'response_meta.prompt_version AS version')).map(
      ({ version }) => version,
    );
    expect(versions).toEqual(versions.map((_, row) => ([1, 600].includes(row) ? retry : first).prompt_version));
    expect(await bench.run({ maxTokens: 40 })).toMatchObject({ calls: 0 });
    await bench.expectWhole();
  });

  test('after a pause keeps what the paused run had answered', async () => {
    const bench = await workbench(1200, {
      script: ({ prompt }) => (/[135]$/.test(prompt) ? { stop: 'length' } : undefined),
    });
    const paused = await bench.run({ maxTokens: 20, maxErrorRate: 0.1, limits: { concurrency: 8 } });
    expect(paused.status).toBe('paused');
    bench.simulator.configure({ script: null });
    expect(await bench.run({ maxTokens: 40 }, { retryFailed: true })).toMatchObject({
      ok: 1200,
      calls: 1200 - paused.ok,
    });
    await bench.expectWhole();
  });
});

describe('the schema', () => {
  const typed = { schema: { type: 'object', properties: { yes: { type: 'boolean' } }, required: ['yes'] } };

  test('refuses a conflict, unless --overwrite is given, which spares other files', async () => {
    const bench = await workbench(3);
    await bench.run();
    const mine = bench.write('out/notes.parquet', 'mine');
    await expect(bench.run(typed)).rejects.toThrow(/another type.*--overwrite/);
    await bench.expectWhole();
    expect(await bench.run(typed, { overwrite: true })).toMatchObject({ ok: 3 });
    expect(await readOutput(bench.out, 'DISTINCT typeof(response) AS type')).toEqual([
      { type: 'STRUCT("yes" BOOLEAN)' },
    ]);
    expect(existsSync(mine)).toBe(true);
  });

  test('is not overwritten for a run that is then refused', async () => {
    const bench = await workbench(3);
    await bench.run();
    await expect(bench.run({ prompt: '{{nope}}' }, { overwrite: true })).rejects.toThrow(/nope/);
    await bench.expectWhole();
  });

  test('refuses an input column named like a result column', async () => {
    const bench = await workbench(0);
    bench.write('rows.csv', 'message,Response_Status\na,b\n');
    await expect(bench.run()).rejects.toThrow(/rows.csv has a column "Response_Status".*column: answer/);
    expect(bench.simulator.bill().requests).toBe(0);
  });
});

test('parts without a manifest are refused rather than doubled', async () => {
  const bench = await workbench(5);
  await bench.run();
  rmSync(join(bench.out, '_rowcall'), { recursive: true });
  await expect(bench.run()).rejects.toThrow(/no _rowcall\/manifest.json.*--overwrite/);
  await bench.run({}, { overwrite: true });
  await bench.expectWhole();
});

test('--retry-failed with a lower limit drops no row of a sample', async () => {
  const bench = await workbench(50, {
    script: ({ prompt }) => (prompt.endsWith('7') ? { failure: 'too_long' } : undefined),
  });
  await bench.run({}, { limit: 30 });
  expect(await bench.run({}, { limit: 10, retryFailed: true })).toMatchObject({ rows: 30, ok: 27 });
});
