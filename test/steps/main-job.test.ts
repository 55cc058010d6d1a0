import { readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { globSync } from 'tinyglobby';
import { expect, test } from 'vitest';
import { query, readOutput } from '../support/duckdb.ts';
import { csvOf, startCli, workbench } from '../support/runs.ts';
import { outsideData } from '../support/scratch.ts';
import { answerSql } from '../support/simulator.ts';

test('the banking questions come back once, in order, under faults and a quota, and a second run makes no call', async (context) => {
  const input = outsideData(context, 'banking77/test.csv');
  const { simulator, folder, state } = await workbench(0, {
    faults: 0.05,
    rpm: 60_000,
    latencyMs: 20,
    latencySigma: 0.5,
  });
  const flags = [
    '--model',
    'openai/gpt-4o-mini',
    '--prompt',
    'Classify: {{text}}',
    '--base-url',
    simulator.url,
    '--state',
    state,
    '--json',
  ];
  const runInto = async (out) =>
    JSON.parse((await startCli(['run', input, '--out', join(folder, out), ...flags]).ended).stdout);

  expect(await runInto('out')).toMatchObject({
    status: 'finished',
    rows: 3080,
    ok: 3080,
    error: 0,
    calls: simulator.bill().requests,
  });
  const expected = await query(
    `SELECT text, category, ${answerSql("'Classify: ' || text")} AS response FROM read_csv('${input}')`,
  );
  expect(expected.filter(({ text }) => text.includes('\n')).length).toBeGreaterThan(0);
  expect(await readOutput(join(folder, 'out'), 'text, category, response')).toEqual(expected);
  const { requests, faults, billedTwice } = simulator.bill();
  expect(faults).toBeGreaterThan(100);
  expect(billedTwice).toBe(0);

  for (const out of ['out', 'other'])
    expect(await runInto(out)).toMatchObject({ ok: 3080, cached: 3080, calls: 0, cost_usd: 0 });
  expect(simulator.bill().requests).toBe(requests);
});

test('the output has the documented columns, and its cost is the bill', async () => {
  const bench = await workbench(0, {
    script: ({ prompt }) => (prompt === 'long' ? { failure: 'too_long' } : undefined),
  });
  bench.write('rows.csv', 'id,message\n007,hello\n008,\n009,long\n010,hello\n');
  const summary = await bench.run({ column: 'answer', price: { input: 1e6, output: 2e6 } });
  const { inputTokens, outputTokens } = bench.simulator.bill();
  const cost = inputTokens + 2 * outputTokens;
  expect(summary).toMatchObject({
    rows: 4,
    ok: 2,
    error: 1,
    skipped: 1,
    pending: 0,
    cached: 1,
    calls: 2,
    cost_usd: cost,
  });
  expect(JSON.parse(readFileSync(join(bench.out, '_rowcall/runs', summary.run, 'summary.json'), 'utf8'))).toEqual(
    summary,
  );

  const [hello, empty, long, duplicate] = await readOutput(bench.out);
  expect(hello).toEqual({
    id: '007',
    message: 'hello',
    answer: expect.stringMatching(/^synthetic/),
    answer_status: 'ok',
    answer_error: null,
    answer_meta: {
      source: '../rows.csv',
      row: '1',
      run: summary.run,
      answered_at: expect.stringMatching(/^20\d\d-/),
      key: expect.stringMatching(/^[0-9a-f]{32}$/),
      model: expect.stringContaining('gpt-4o-mini'),
      prompt_version: summary.prompt_version,
      attempts: '1',
      cached: false,
      input_tokens: String(inputTokens),
      output_tokens: String(outputTokens),
      cost_usd: cost,
      latency_ms: expect.stringMatching(/^\d+$/),
    },
  });
  expect(empty).toMatchObject({ answer: null, answer_status: 'skipped', answer_error: null });
  expect(long).toMatchObject({
    answer: null,
    answer_status: 'error',
    answer_error: { kind: 'too_long', http_status: '400' },
  });
  expect(duplicate).toMatchObject({
    answer: hello.answer,
    answer_meta: { cached: true, cost_usd: 0, key: hello.answer_meta.key },
  });
});

test('an unknown cost is null, never 0', async () => {
  const bench = await workbench(2);
  expect(await bench.run({ model: 'vllm/home-made' })).toMatchObject({ ok: 2, cost_usd: null });
  expect(await readOutput(bench.out, 'response_meta.cost_usd')).toEqual([{ cost_usd: null }, { cost_usd: null }]);
});

test('duplicates across chunks are bought once, unless dedupe is off', async () => {
  const bench = await workbench(0, { latencyMs: 20 });
  bench.write(
    'rows.csv',
    csvOf(1600, (row) => `message ${row % 40}`),
  );
  expect(await bench.run()).toMatchObject({ ok: 1600, cached: 1560, calls: 40 });
  expect(bench.simulator.bill().billed).toBe(40);
  await bench.expectWhole(1600);
  expect(await bench.run({ dedupe: false })).toMatchObject({ cached: 0, calls: 1600 });
});

test('one slow call holds up no other chunk', async () => {
  let release = () => {};
  const othersDone = new Promise((resolve) => {
    release = resolve;
  });
  const script = async ({ prompt }) => {
    if (prompt === 'message 2199') release();
    if (prompt === 'message 3') await othersDone;
  };
  const bench = await workbench(2200, { script });
  const seen = [];
  await bench.run({}, { onProgress: (progress) => seen.push(progress) });
  await bench.expectWhole();
  expect(bench.parts()).toHaveLength(5);
  expect(seen.at(-1)).toMatchObject({ stage: 'calling', rows: 2200, done: 2200, ok: 2200 });
});

test('a file with only a header gives an empty table', async () => {
  const bench = await workbench(0);
  expect(await bench.run()).toMatchObject({ status: 'finished', rows: 0 });
  expect(await readOutput(bench.out, 'id, response')).toEqual([]);
});

test('the key reaches the provider and no file', async () => {
  const key = 'sk-test-3f9a1c77d2e04b56';
  const bench = await workbench(3, { apiKey: key });
  const { status, stdout, stderr } = await bench.start({ apiKeyEnv: 'MY_KEY' }, [], {
    env: { ...process.env, MY_KEY: key },
  }).ended;
  expect(status).toBe(0);
  const files = globSync('**', { cwd: bench.folder, absolute: true, dot: true }).filter((file) =>
    statSync(file).isFile(),
  );
  expect(files.length).toBeGreaterThan(5);
  for (const content of [stdout, stderr, ...files.map((file) => readFileSync(file, 'latin1'))])
    expect(content).not.toContain(key);
});

test('calls stay within the file descriptors', async () => {
  const bench = await workbench(600, { latencyMs: 100 });
  const command = ['sh', '-c', 'ulimit -n 128; exec "$@"', 'sh', process.execPath];
  const { status, stderr } = await bench.start({ limits: { concurrency: 500 } }, [], { command }).ended;
  expect([status, bench.simulator.bill().requests]).toEqual([0, 600]);
  expect(stderr).toContain('Raise ulimit -n');
});
