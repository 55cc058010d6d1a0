import { describe, expect, test } from 'vitest';
import { batchRig } from '../batch/support.ts';
import { readOutput } from '../support/duckdb.ts';

/** A rig that notes the size of each batch. */
async function sizedRig(settings) {
  const sizes = [];
  const batchScript = ({ size }) => void sizes.push(size);
  return { sizes, ...(await batchRig({ batchMs: 0, batchScript, ...settings })) };
}

test('a row that could cost more than the whole budget is an error, and the run goes on', async () => {
  const text = (row) => (row === 3 ? 'x'.repeat(30_000) : `row ${row}`);
  const job = { maxTokens: 20, budget: 0.1, price: { input: 10, output: 10 } };
  const { run, out, sizes } = await sizedRig({ rows: 20, text, job });
  expect(await run()).toMatchObject({ ok: 19, error: 1, pending: 0 });
  expect(await readOutput(out, 'response_error.kind AS kind')).toContainEqual({ kind: 'over_budget' });
  expect(sizes).toEqual([19]);
  expect(await run({ job: { budget: 1 }, retryFailed: true })).toMatchObject({ ok: 20, error: 0 });
});

test('a budget that covers no row pauses, and says what a row may cost', async () => {
  const job = { maxTokens: 1e5, budget: 0.1, price: { input: 10, output: 10 } };
  const { run } = await sizedRig({ rows: 5, job });
  expect(await run()).toMatchObject({ status: 'paused', error: 0, cause: expect.stringContaining('up to $0.50') });
});

test("a paused run's summary shows what its batches cost, and a resume counts them once", async () => {
  const job = { maxTokens: 20, price: { input: 0, output: 200_000 } };
  const { run } = await sizedRig({ rows: 10, outputTokens: 10, job });
  expect(await run({ job: { budget: 5 } })).toMatchObject({ status: 'paused', cost_usd: 4, calls: 4 });
  expect(await run({ job: { budget: 8 } })).toMatchObject({ status: 'paused', cost_usd: 7, output_tokens: 70 });
  expect(await run({ job: { budget: 50 } })).toMatchObject({ status: 'finished', cost_usd: 10, calls: 10 });
});

describe('a result', () => {
  const choices = [{ message: { content: 'yes' }, finish_reason: 'stop' }];
  const replying = (body) => () => ({ reply: { status: 200, body: { choices, ...body } } });

  test('is priced by the model that answered', async () => {
    const script = replying({ model: 'gpt-4o-2024-08-06', usage: { prompt_tokens: 1e6, completion_tokens: 0 } });
    const { run } = await sizedRig({ provider: 'azure', rows: 1, script });
    expect((await run()).cost_usd).toBeCloseTo(1.25, 9);
  });

  test('that does not say how much was output counts at its worst', async () => {
    const job = { maxTokens: 1000, budget: 1, price: { input: 1, output: 200 } };
    const { run } = await sizedRig({ rows: 50, job, script: replying({ usage: { total_tokens: 1010 } }) });
    // Each row may have cost ten cents.
    expect(await run()).toMatchObject({ status: 'paused', cause: expect.stringContaining('$0.90 is spent') });
  });

  test('without a bill counts as the largest row of its batch', async () => {
    const text = (row) => (row === 3 ? 'x'.repeat(10_000) : `row ${row}`);
    const script = ({ prompt }) => (prompt.length > 1000 ? replying({})() : undefined);
    const job = { maxTokens: 20, budget: 5, price: { input: 200, output: 0 } };
    const { run, account } = await sizedRig({ rows: 20, text, job, script });
    await run();
    expect((await account()).total).toBeGreaterThan(1);
  });
});

describe('a bill with no knowable worst case', () => {
  const params = { tools: [{ type: 'web_search_20250305', name: 'web_search' }] };
  let calls = 0;
  const searching = {
    provider: 'anthropic',
    prices: { input: 1, output: 5 },
    script: () => ({ webSearches: 1 + (calls++ % 3), extraInputTokens: 4000 }),
  };

  test('is warned of, and learned from one row before batches grow', async () => {
    const job = { params, maxTokens: 20, budget: 1000 };
    const { run, sizes, warnings } = await sizedRig({ ...searching, rows: 250, job });
    expect(await run()).toMatchObject({ status: 'finished', ok: 250 });
    expect(sizes).toEqual([1, 100, 149]);
    expect(warnings).toEqual([expect.stringContaining('is not a hard cap')]);
  });

  test('is kept near the cap', async () => {
    const job = { params, maxTokens: 20, budget: 1 };
    const { run, simulator, account } = await sizedRig({ ...searching, job });
    expect(await run()).toMatchObject({ status: 'paused' });
    const { usd } = simulator.bill();
    expect((await account()).total).toBeCloseTo(usd, 9);
    expect(usd).toBeLessThanOrEqual(1);
    expect(usd).toBeGreaterThan(0.95);
  });

  test('does not slow a job without a budget', async () => {
    const { run, sizes } = await sizedRig({ ...searching, rows: 20, job: { params, maxTokens: 20 } });
    await run();
    expect(sizes).toEqual([20]);
  });
});

test('a bill above its reservation raises the later ones', async () => {
  // A gateway adds a system prompt of its own, which makes each row cost five cents.
  const price = { input: 10, output: 10 };
  const script = () => ({ extraInputTokens: 10_000 });
  const { run, sizes } = await sizedRig({ prices: price, script, job: { price, maxTokens: 20, budget: 0.53 } });
  await run({ limit: 2 });
  expect(await run()).toMatchObject({ status: 'paused' });
  expect(sizes).toEqual([2, 8]);
});
