import { readdirSync, readFileSync, renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import { batch } from '../../src/steps/batch/batch.ts';
import { cancelOutput } from '../../src/steps/local/batch-loop.ts';
import { split } from '../../src/steps/split/split.ts';
import { simulatorFor } from '../support/simulator.ts';
import { batchRig, expectRows, PROVIDERS, writeRows } from './support.ts';

const HOUR = 3_600_000;
/** A dollar a row in a batch, and at worst two. A call in sync mode costs twice that. */
const PRICED = { maxTokens: 20, price: { input: 0, output: 200_000 } };
const SHOUT = { prompt: 'Shout {{text}}' };
const SCHEMA = { type: 'object', properties: { note: { type: 'string' } }, required: ['note'] };

/** A run has submitted a batch and left. Four tenths of that batch's time have passed, and later ones take none. */
async function leftPending({ job, variables, ...settings } = {}) {
  const rig = await batchRig({
    rows: 10,
    outputTokens: 10,
    batchMs: 10 * HOUR,
    job: { ...PRICED, ...job },
    ...settings,
  });
  Object.assign(rig.secrets.variables, variables);
  await rig.submitAndLeave();
  rig.skip(4 * HOUR);
  rig.simulator.configure({ batchMs: 0 });
  return rig;
}

describe('a batch of a job that has changed since', () => {
  test.each(Object.keys(PROVIDERS))('is cancelled and counted at %s, and its answers are kept', async (provider) => {
    const { run, account, out, simulator } = await leftPending({ provider, rows: 200 });
    // Gemini returns nothing of a cancelled batch.
    const finished = provider === 'gemini' ? 0 : 80;
    const summary = await run({ job: { ...SHOUT, maxTokens: 30 } });
    expect(summary).toMatchObject({ status: 'finished', ok: 200, cost_usd: 200 });
    expect(summary.notes).toEqual([expect.stringMatching(`^Cancelled the batch .* ${finished} of 200 rows were`)]);
    expect(await account()).toEqual({ total: 200 + finished, held: 0 });
    expect(simulator.bill()).toMatchObject({ billed: 200 + finished, files: 0 });

    expect(await run()).toMatchObject({ status: 'finished', cached: finished });
    await expectRows(out, 200);
    expect(simulator.bill().billed).toBe(400);
  });

  test.each([
    ['prompt', SHOUT, 14],
    ['model', { model: 'openai/gpt-4o' }, 14],
    ['provider', PROVIDERS.anthropic, 14],
    ['schema', { schema: SCHEMA }, 14],
    ['price, along with the prompt', { ...SHOUT, price: { input: 0, output: 0 } }, 4],
    ['mode and prompt', { ...SHOUT, mode: 'sync' }, 24],
    ['mode alone', { mode: 'sync' }, 16],
  ])('is counted after a change of %s', async (what, job, total) => {
    const { run, account } = await leftPending();
    const { status, notes } = await run({ job });
    expect(status).toBe('finished');
    expect(notes.join()).toMatch(/Cancelled the batch batch_1.* 4 of 10 rows were answered, for \$4.00/);
    expect(await account(), what).toEqual({ total, held: 0 });
  });

  test('is read under its own schema, and without the variable that only its prompt used', async () => {
    const job = { schema: SCHEMA, system: 'In ${LANGUAGE}.' };
    const variables = { LANGUAGE: 'Old Low Franconian' };
    const { run, skip, secrets, simulator, state } = await leftPending({ job, variables });
    for (const file of readdirSync(state)) {
      expect(readFileSync(join(state, file), 'latin1')).not.toMatch(new RegExp(`Franconian|${secrets.key}`));
    }
    skip(10 * HOUR);
    secrets.variables = {};
    expect((await run({ job: { schema: undefined, system: undefined } })).notes[0]).toMatch(/^Collected the batch/);
    secrets.variables = variables;
    expect(await run({ overwrite: true })).toMatchObject({ ok: 10, cached: 10 });
    expect(simulator.bill().billed).toBe(20);
  });

  test('is left for its own job to read if its schema was code', async () => {
    const { run, account, simulator } = await leftPending({ job: { schema: z.object({ note: z.string() }) } });
    const { notes } = await run({ job: { schema: undefined } });
    expect(notes[0]).toMatch(/ended with 4 answers, which only the job that submitted it can read.*\$8.00/);
    expect(await account()).toEqual({ total: 18, held: 0 });
    expect(await run({ job: { schema: undefined } })).toMatchObject({ notes: [] });
    expect(await run({ overwrite: true })).toMatchObject({ ok: 10, cached: 4 });
    expect([await account(), simulator.bill().billed]).toEqual([{ total: 20, held: 0 }, 20]);
  });

  test('is cancelled after a change of a variable', async () => {
    const { run, secrets, account } = await leftPending({
      job: { system: 'In ${TONGUE}.' },
      variables: { TONGUE: 'French' },
    });
    secrets.variables.TONGUE = 'German';
    expect(await run()).toMatchObject({
      cached: 0,
      notes: expect.arrayContaining([expect.stringMatching(/^Cancelled/)]),
    });
    expect(await account()).toEqual({ total: 14, held: 0 });
  });

  test('is cancelled at the endpoint that it was sent to', async () => {
    const { run, account, simulator } = await leftPending();
    const other = await simulatorFor({ batchMs: 0, outputTokens: 10 });
    await run({ job: { baseUrl: other.url } });
    expect([simulator.bill().billed, other.bill().billed, (await account()).total]).toEqual([4, 10, 14]);
  });

  test('is found if its create had got no reply', async () => {
    const batchScript = ({ number }) => ({ losesReply: number === 1 });
    const { run, account } = await leftPending({ batchScript });
    await run({ job: { model: 'openai/gpt-4o' } });
    expect(await account()).toEqual({ total: 14, held: 0 });
  });

  test('is cancelled though its output has been moved or deleted', async () => {
    const moved = await leftPending();
    renameSync(moved.out, `${moved.out}2`);
    await moved.run({ job: SHOUT, out: `${moved.out}2` });
    expect(await moved.account(`${moved.out}2`)).toEqual({ total: 14, held: 0 });
    expect(readdirSync(moved.folder)).not.toContain('out');
    for await (const { uri } of moved.objects.list(`${moved.out}2/_rowcall/batches`)) expect.fail(`${uri} is left`);

    const deleted = await leftPending();
    rmSync(deleted.out, { recursive: true });
    expect((await deleted.run({ job: SHOUT })).notes[0]).toMatch(/^Cancelled/);
  });

  test('is cancelled by rowcall cancel', async () => {
    const { withContext, account, out } = await leftPending();
    const result = await withContext({ job: PROVIDERS.gemini }, (context) => cancelOutput(context, out));
    expect([result, await account()]).toEqual([
      { cancelled: 1, stopping: 0 },
      { total: 4, held: 0 },
    ]);
  });
});

describe('a batch of the same job', () => {
  test.each([
    ['--overwrite', () => ({ overwrite: true }), 10],
    ['--limit', () => ({ limit: 2 }), 10],
    ['an edit of every row', ({ input }) => writeRows(input, 3, (row) => `edited ${row}`), 13],
    ['a move of the input', ({ input }) => renameSync(input, `${input}.csv`) ?? { inputs: [`${input}.csv`] }, 10],
    ['another input', ({ input }) => writeRows(`${input}.csv`, 1, () => 'new') ?? { inputs: [`${input}.csv`] }, 11],
  ])('runs to its end and is counted after %s', async (_, change, total) => {
    const rig = await leftPending();
    const { status, notes } = await rig.run(change(rig));
    expect(status).toBe('finished');
    expect(notes.join()).toMatch(/Collected the batch batch_1.* 10 of 10 rows were answered, for \$10.00/);
    expect([await rig.account(), rig.simulator.bill().billed]).toEqual([{ total, held: 0 }, total]);
  });

  test('is collected by a run that has nothing else to do', async () => {
    const { run, submitAndLeave, account, folder } = await batchRig({
      rows: 2,
      outputTokens: 10,
      job: PRICED,
      batchMs: HOUR,
    });
    await run();
    writeRows(`${folder}/more.csv`, 3, (row) => `more ${row}`);
    await submitAndLeave({ inputs: [`${folder}/more.csv`] });
    expect(await run()).toMatchObject({ calls: 0, notes: [expect.stringMatching(/^Collected.* 3 of 3 rows/)] });
    expect(await account()).toEqual({ total: 5, held: 0 });
  });

  test('needs no note when its run is simply resumed', async () => {
    expect(await (await leftPending()).run()).toMatchObject({ cost_usd: 10, notes: [] });
  });

  test('is not waited for while its own run is still polling it', async () => {
    const { withContext, request, run, folder, simulator } = await batchRig({ rows: 2, batchMs: HOUR });
    await withContext({}, async (context) => {
      const polling = request();
      await split(context, polling);
      await batch(context, polling, 0);
    });
    simulator.configure({ batchMs: 0 });
    writeRows(`${folder}/more.csv`, 3, (row) => `more ${row}`);
    expect(await run({ inputs: [`${folder}/more.csv`] })).toMatchObject({ status: 'finished', notes: [] });
    expect(simulator.bill().billed).toBe(3);
  });
});

describe('a batch that is out of reach', () => {
  test('is counted at its worst case, once, and at its real cost when it can be reached again', async () => {
    const { run, account, skip, simulator } = await leftPending();
    const job = { baseUrl: (await simulatorFor({ batchMs: 0, outputTokens: 10 })).url };
    simulator.configure({ outage: 'unavailable' });
    for (let runs = 0; runs < 2; runs++) {
      const { status, notes } = await run({ job });
      expect([status, await account()]).toEqual(['finished', { total: 30, held: 0 }]);
      expect(notes[0]).toMatch(/batch_1 of 10 rows.* could not be collected or cancelled.*503.*worst case, \$20.00/);
    }
    simulator.configure({ outage: null });
    skip(48 * HOUR);
    expect((await run({ job })).notes[0]).toMatch(/^Collected/);
    expect(await account()).toEqual({ total: 20, held: 0 });
  });

  test('is given up after 29 days, and counted once', async () => {
    const { run, account, skip } = await leftPending();
    skip(31 * 24 * HOUR);
    expect((await run({ job: SHOUT })).notes[0]).toMatch(/too old to be collected/);
    expect([(await run({ job: SHOUT })).notes, await account()]).toEqual([[], { total: 30, held: 0 }]);
  });

  test('is not looked for at another server, which a variable in baseUrl names now', async () => {
    const settings = { batchMs: 10 * HOUR, outputTokens: 10 };
    const [staging, production] = [await simulatorFor(settings), await simulatorFor({ ...settings, batchMs: 0 })];
    const job = { baseUrl: 'http://${HOST}/v1' };
    const { run, secrets, account } = await leftPending({ job, variables: { HOST: new URL(staging.url).host } });
    secrets.variables.HOST = new URL(production.url).host;
    expect((await run()).notes.join()).toContain('A variable in its address, http://${HOST}/v1, has another value now');
    expect(await account()).toEqual({ total: 30, held: 0 });
  });

  test("does not get the new endpoint's key", async () => {
    const { run, secrets, simulator } = await leftPending();
    secrets.key = 'sk-for-the-new-endpoint';
    simulator.configure({ apiKey: secrets.key });
    const { notes } = await run({ job: { baseUrl: (await simulatorFor({ batchMs: 0 })).url } });
    expect(notes[0]).toMatch(/The key has changed since/);
    expect(simulator.bill().billed).toBe(0);
  });
});
