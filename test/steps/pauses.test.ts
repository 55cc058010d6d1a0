import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { readOutput } from '../support/duckdb.ts';
import { csvOf, startCli, until, workbench } from '../support/runs.ts';

test.each([
  ['a wrong key', { apiKey: 'another' }, /key/i],
  ['an unknown model', { models: ['other'] }, /model/i],
  ['spent credit', { outage: 'no_credit' }, /credit|quota/i],
  ['a daily quota', { outage: 'daily_quota' }, /da(il)?y/i],
])('%s pauses the run, fails no row, and is resumed once mended', async (_, fault, cause) => {
  const bench = await workbench(800, { latencyMs: 5 });
  const { ended } = bench.start({ limits: { concurrency: 8 } }, ['--json']);
  await until(() => bench.simulator.bill().billed > 50);
  bench.simulator.configure(fault);
  const { status, stdout, stderr } = await ended;
  const paused = JSON.parse(stdout);
  expect(status).toBe(3);
  expect(paused).toMatchObject({
    status: 'paused',
    error: 0,
    ok: bench.simulator.bill().billed,
    cause: expect.stringMatching(cause),
  });
  expect(stderr).toContain('Run the same command again to resume');

  bench.simulator.configure({ apiKey: null, models: null, outage: null });
  expect(await bench.run()).toMatchObject({ status: 'finished', run: paused.run });
  await bench.expectWhole();
  expect(bench.simulator.bill().billed).toBe(800);
});

test('an endpoint that is not there pauses the run', async () => {
  const bench = await workbench(50);
  await bench.simulator.close();
  expect(await bench.run()).toMatchObject({
    status: 'paused',
    error: 0,
    pending: 50,
    cause: expect.stringContaining('Check its address'),
  });
});

test('an error rate above maxErrorRate pauses the run, and one below it does not', async () => {
  const bench = await workbench(2000, {
    script: ({ prompt }) => (/[135]$/.test(prompt) ? { failure: 'too_long' } : undefined),
  });
  const paused = await bench.run({ maxErrorRate: 0.2, limits: { concurrency: 16 } });
  expect(paused).toMatchObject({
    status: 'paused',
    cause: expect.stringMatching(/too_long.*maxErrorRate \(0.2\)/),
  });
  expect(paused.error).toBeGreaterThanOrEqual(Number.parseInt(paused.cause, 10));
  const shown = await startCli(['show', bench.out, '--errors', '--format', 'jsonl']).ended;
  expect(shown.stdout.trim().split('\n')).toHaveLength(paused.error);
  expect(bench.simulator.bill().requests).toBeLessThan(500);
  expect(await bench.run({ maxErrorRate: 0.4 })).toMatchObject({ status: 'finished', ok: 1400, error: 600 });
});

test('the errors that paused a run are tried again by its resume', async () => {
  const bench = await workbench(200, { script: () => ({ failure: 'too_long' }) });
  expect(await bench.run()).toMatchObject({ status: 'paused', ok: 0 });
  bench.simulator.configure({ script: () => undefined });
  expect(await bench.run()).toMatchObject({ status: 'finished', ok: 200, error: 0 });
  await bench.expectWhole();
});

test('a run that pauses while it replaces an earlier output shows its own errors', async () => {
  const bench = await workbench(150);
  await bench.run();
  bench.write(
    'rows.csv',
    csvOf(150, (row) => `edited ${row}`),
  );
  bench.simulator.configure({ script: () => ({ failure: 'too_long' }) });
  const paused = await bench.run();
  expect(paused.error).toBeGreaterThanOrEqual(100);
  const shown = await startCli(['show', bench.out, '--errors', '--format', 'jsonl']).ended;
  expect(shown.stdout.trim().split('\n')).toHaveLength(paused.error);
  await bench.expectWhole();

  bench.simulator.configure({ script: () => undefined });
  expect(await bench.run()).toMatchObject({ status: 'finished', ok: 150 });
  expect((await startCli(['show', bench.out, '--errors']).ended).stderr).toContain('No row failed');
});

test('a resume does not count recorded failures as successes', async () => {
  const bench = await workbench(400, { script: () => ({ text: '' }) });
  const job = { limits: { concurrency: 16 } };
  for (let resume = 0; resume < 3; resume++)
    expect(await bench.run(job)).toMatchObject({ cause: expect.stringMatching(/empty.*maxErrorRate/) });
});

test('the cause of a pause is told while a slow call is still awaited', async () => {
  const bench = await workbench(50, { latencyMs: 2500 });
  const warnings = [];
  const running = bench.run({ limits: { rps: 10 } }, { onWarning: (warning) => warnings.push(warning) });
  await until(() => bench.simulator.bill().requests > 0);
  bench.simulator.configure({ outage: 'no_credit' });
  await running;
  expect(warnings).toEqual([expect.stringMatching(/^Pausing.*credit/)]);
});

describe('a budget', () => {
  // One dollar for each thousand tokens.
  const priced = { maxTokens: 10, price: { input: 1000, output: 1000 } };
  const spent = ({ simulator }) => (simulator.bill().inputTokens + simulator.bill().outputTokens) / 1000;

  test('caps the spend, and the run goes on when it is raised', async () => {
    const bench = await workbench(600, { latencyMs: 2 });
    const paused = await bench.run({ ...priced, budget: 5 });
    expect(paused).toMatchObject({
      status: 'paused',
      error: 0,
      cause: expect.stringContaining('The budget of $5.00 is reached'),
    });
    expect(paused.cost_usd).toBeCloseTo(spent(bench));
    expect(spent(bench)).toBeLessThanOrEqual(5);
    expect(spent(bench)).toBeGreaterThan(4.9);
    expect(await readOutput(bench.out)).toHaveLength(paused.ok);

    expect(await bench.run({ ...priced, budget: 50 })).toMatchObject({ status: 'finished', run: paused.run });
    await bench.expectWhole();
    expect(bench.simulator.bill().billed).toBe(600);
  });

  test('counts every run on the output: earlier, concurrent, overwritten, and with another ledger', async () => {
    const bench = await workbench(100, { latencyMs: 2 });
    await bench.run(priced);
    const file = (name) => ({
      input: bench.write(
        `${name}.csv`,
        csvOf(400, (row) => `${name} ${row}`),
      ),
    });
    await Promise.all(['a', 'b'].map((name) => bench.run({ ...priced, budget: 5 }, file(name))));
    await bench.run({ ...priced, budget: 5 }, { ...file('c'), overwrite: true });
    await bench.run({ ...priced, budget: 5 }, { ...file('d'), state: join(bench.folder, 'elsewhere') });
    expect(spent(bench)).toBeLessThanOrEqual(5);
    expect(spent(bench)).toBeGreaterThan(4.9);
  });

  test('holds across a kill', async () => {
    const bench = await workbench(600, { latencyMs: 20 });
    const job = { ...priced, budget: 5, limits: { concurrency: 4 } };
    const { child, ended } = bench.start(job);
    await until(() => spent(bench) > 2);
    child.kill('SIGKILL');
    await ended;
    // The next run waits up to 30 s for the dead worker's share of the budget. Only the end of that wait is real.
    const realNow = Date.now;
    Date.now = () => realNow() + 28_000;
    onTestFinished(() => {
      Date.now = realNow;
    });
    expect(await bench.run(job)).toMatchObject({ status: 'paused' });
    expect(spent(bench)).toBeLessThanOrEqual(5);
    expect(spent(bench)).toBeGreaterThan(4);
  });

  test.each([
    [{ model: 'vllm/home-made', maxTokens: 5 }, /no price is known.*Add price/],
    [{}, /Add maxTokens/],
  ])('that cannot be kept is refused up front: %o', async (keys, message) => {
    const bench = await workbench(5);
    await expect(bench.run({ budget: 1, ...keys })).rejects.toThrow(message);
    expect(bench.simulator.bill().requests).toBe(0);
  });
});
