import { copyFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { query, readOutput } from '../support/duckdb.ts';
import { batchRig, expectRows, writeRows } from './support.ts';

const errorsIn = (out) =>
  query(`SELECT id, response_error.kind, response_error.message, response_meta.attempts::int AS attempts
         FROM '${out}/part-*.parquet' WHERE response_status = 'error'`);

/** Records the size of each batch, and gives it a fate. */
function watchSizes(fate = () => undefined) {
  const sizes = [];
  return { sizes, batchScript: (batch) => sizes.push(batch.size) && fate(batch) };
}

describe('what is submitted', () => {
  test('only ledger misses, each once', async () => {
    const { sizes, batchScript } = watchSizes();
    const job = { where: 'text != "row 0"' };
    const { run, out, folder, simulator } = await batchRig({
      rows: 3000,
      text: (row) => `row ${row % 100}`,
      job,
      batchScript,
    });
    await run({ job: { mode: 'sync' }, limit: 30, out: `${folder}/trial` });
    expect(await run()).toMatchObject({ ok: 2970, skipped: 30, calls: 69, cached: 2901 });
    await expectRows(out, 3000, 2970);
    for (const mode of ['batch', 'sync'])
      expect(await run({ job: { mode }, out: `${folder}/${mode}` })).toMatchObject({ calls: 0 });
    expect(sizes).toEqual([69]);
    expect(simulator.bill()).toMatchObject({ billed: 99, billedTwice: 0 });
  });

  test('the rows of many files share one batch', async () => {
    const { sizes, batchScript } = watchSizes();
    const { run, folder } = await batchRig({ batchScript });
    const inputs = ['a', 'b', 'c'].map((name) => `${folder}/${name}.csv`);
    for (const file of inputs) writeRows(file, 10, (row) => `${file} ${row}`);
    expect(await run({ inputs })).toMatchObject({ ok: 30 });
    expect(sizes).toEqual([30]);
  });

  test("a batch is cut at the provider's limit in bytes", { tags: ['slow'] }, async () => {
    const { sizes, batchScript } = watchSizes();
    const { run, simulator } = await batchRig({ rows: 21, job: { system: 'é'.repeat(5_000_000) }, batchScript });
    expect(await run()).toMatchObject({ ok: 21 });
    expect(sizes).toEqual([19, 2]);
    expect(simulator.bill().billed).toBe(21);
  });

  test('two runs at once buy each row once', async () => {
    const { run, folder, input, out, simulator } = await batchRig({
      provider: 'anthropic',
      rows: 1500,
      batchMs: 60_000,
    });
    copyFileSync(input, `${folder}/copy.csv`);
    await Promise.all([run(), run({ inputs: [`${folder}/copy.csv`], out: `${out}2`, work: `${folder}/work2` })]);
    for (const output of [out, `${out}2`]) await expectRows(output, 1500);
    expect(simulator.bill()).toMatchObject({ billed: 1500, requests: 0 });
  });
});

describe('rows that fail', () => {
  test('an invalid answer is asked for once more, and the row shows both bills', async () => {
    const schema = { type: 'object', properties: { n: { type: 'integer' } }, required: ['n'] };
    let hasErred = false;
    function script({ prompt }) {
      if (prompt === 'Say row 2' && !hasErred) {
        hasErred = true;
        return { text: 'not yet', outputTokens: 10 };
      }
      return { text: prompt === 'Say row 3' ? 'never' : '{"n":1}', outputTokens: 10 };
    }
    const { sizes, batchScript } = watchSizes();
    const job = { schema, price: { input: 0, output: 200_000 }, retry: { attempts: 1 } };
    const { run, out } = await batchRig({ rows: 3, job, script, batchScript });
    expect(await run()).toMatchObject({ ok: 2, error: 1, calls: 5, cost_usd: 5 });
    expect(sizes).toEqual([3, 2]);
    expect(await readOutput(out, 'response_error.raw, response_meta.cost_usd')).toEqual([
      { raw: null, cost_usd: 1 },
      { raw: null, cost_usd: 2 },
      { raw: 'never', cost_usd: 2 },
    ]);
  });

  test('a row that keeps failing is given up, and --retry-failed sends only the failures', async () => {
    const { sizes, batchScript } = watchSizes();
    const script = ({ prompt }) =>
      ({ 'Say row 1': { failure: 'server_error' }, 'Say row 2': { stop: 'length' } })[prompt];
    const { run, out, simulator } = await batchRig({ rows: 10, job: { retry: { attempts: 3 } }, script, batchScript });
    await run();
    expect(await errorsIn(out)).toMatchObject([
      { id: '1', kind: 'attempts_exhausted', attempts: 3, message: expect.stringMatching(/after 3 batches: HTTP 500/) },
      { id: '2', kind: 'truncated', attempts: 1 },
    ]);
    simulator.configure({ script: null });
    await run({ retryFailed: true });
    await expectRows(out, 10);
    expect(sizes).toEqual([10, 1, 1, 2]);
    expect(simulator.bill().requests).toBe(0);
  });

  test('batches that keep expiring end in error rows, which sync mode can finish', async () => {
    const { sizes, batchScript } = watchSizes(() => ({ expiresAfter: 0.5 }));
    const { run, out, simulator } = await batchRig({ rows: 40, job: { retry: { attempts: 3 } }, batchScript });
    expect(await run()).toMatchObject({ status: 'finished', ok: 35, error: 5 });
    expect(sizes).toEqual([40, 20, 10]);
    expect((await errorsIn(out))[0].message).toMatch(/after 3 batches: each batch expired/);
    await run({ job: { mode: 'sync' }, retryFailed: true });
    await expectRows(out, 40);
    expect(simulator.bill()).toMatchObject({ requests: 5, billed: 40 });
  });

  test('a failure that cost nothing does not stand for another output, in either mode', async () => {
    const script = ({ prompt }) => (prompt === 'Say row 1' ? { failure: 'too_long' } : undefined);
    const { run, out, simulator } = await batchRig({ rows: 5, script });
    await run();
    expect(await run({ out: `${out}2` })).toMatchObject({ error: 1, calls: 1 });
    simulator.configure({ script: null });
    expect(await run({ out: `${out}3`, job: { mode: 'sync' } })).toMatchObject({ ok: 5, calls: 1 });
  });
});

describe('a run that is at fault pauses, and fails no row', () => {
  test.each(['openai', 'anthropic'])('credit that runs out inside a batch at %s', async (provider) => {
    let answers = 0;
    const script = () => (++answers > 120 ? { failure: 'no_credit' } : undefined);
    const { run, out, simulator } = await batchRig({ provider, script });
    expect(await run()).toMatchObject({ status: 'paused', error: 0, cause: expect.stringMatching(/credit/) });
    simulator.configure({ script: null });
    expect(await run()).toMatchObject({ status: 'finished', cached: 0 });
    await expectRows(out, 200);
    expect(simulator.bill()).toMatchObject({ batches: 2, billed: 200 });
  });

  test.each([
    ['a wrong key', { apiKey: 'another' }, /refused the credentials/],
    ['no credit for a create', { outage: 'no_credit' }, /credit/],
    ['an unknown model', { models: [] }, /does not serve the model/],
    [
      'a batch that fails as a whole',
      { batchScript: () => ({ failure: 'bad_request' }) },
      /failed the batch batch_1 as a whole/,
    ],
    ['an endpoint that never answers', { outage: 'dropped' }, /keeps failing/],
    ['too many errors', { script: () => ({ failure: 'too_long' }) }, /maxErrorRate/],
    ['a queue that stays full', { batchQueueRows: 0 }, /full for a day/],
  ])('%s', async (_, trouble, cause) => {
    const { run, out, simulator, secrets, skip } = await batchRig(trouble);
    const summary = await run({ onWait: () => skip(3 * 3_600_000) });
    expect(summary).toMatchObject({ status: 'paused', error: 0, cause: expect.stringMatching(cause) });
    expect(summary.cause).not.toContain(secrets.key);
    simulator.configure(Object.fromEntries(Object.keys(trouble).map((name) => [name, null])));
    await run();
    await expectRows(out, 200);
    expect(simulator.bill()).toMatchObject({ billed: 200, files: 0 });
  });
});

describe('the budget', () => {
  const priced = { rows: 100, outputTokens: 10 };
  /** A dollar a row at batch prices, and at worst two. */
  const job = { maxTokens: 20, price: { input: 0, output: 200_000 } };

  test('holds the worst case of what is pending, and submits more as money comes back', async () => {
    const { sizes, batchScript } = watchSizes();
    const { run, out, simulator } = await batchRig({ ...priced, job, batchScript });
    expect(await run({ job: { budget: 40 } })).toMatchObject({
      status: 'paused',
      cause: expect.stringMatching(/\$40.00 is reached: \$39.00/),
    });
    expect(sizes).toEqual([20, 10, 5, 2, 1, 1]);
    expect(await run({ job: { budget: 500 } })).toMatchObject({ status: 'finished', cost_usd: 100 });
    await expectRows(out, 100);
    expect(simulator.bill().billed).toBe(100);
  });

  test('counts a pending batch of an earlier version of the job', async () => {
    const { run, submitAndLeave, skip, simulator } = await batchRig({
      ...priced,
      job: { ...job, budget: 201 },
      batchMs: 10 * 3_600_000,
    });
    await submitAndLeave();
    skip(9 * 3_600_000);
    simulator.configure({ batchMs: 0 });
    const summary = await run({ job: { params: { temperature: 0 }, budget: 100 } });
    expect(summary).toMatchObject({ status: 'paused', cause: expect.stringMatching(/\$100.00 is reached: \$99.00/) });
    expect(simulator.bill().billed).toBe(99);
  });
});
