import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { accountName } from '../../src/budget/spend.ts';
import { systemClock } from '../../src/clock.ts';
import { readManifest } from '../../src/output/manifest.ts';
import { batch, cancelBatches } from '../../src/steps/batch/batch.ts';
import { runSteps } from '../../src/steps/local/run.ts';
import { readProgress } from '../../src/steps/progress.ts';
import { split } from '../../src/steps/split/split.ts';
import { DynamoLedger } from '../../src/stores/aws/dynamodb-ledger.ts';
import { DynamoQuotaStore } from '../../src/stores/aws/dynamodb-quota-store.ts';
import { readNote } from '../../src/stores/notes.ts';
import { anthropicSdk } from '../simulator/sdks.ts';
import { startDynalite } from '../support/dynalite.ts';
import { PROJECT, scratchFolder } from '../support/scratch.ts';
import { simulatorFor } from '../support/simulator.ts';
import { batchRig, expectRows, writeRows } from './support.ts';

const HOUR = 3_600_000;

/** The context of a process that dies at its `fatal`th write to any store. */
function dyingAt(fatal, context) {
  let writes = 0;
  const mortal = (store, methods) =>
    new Proxy(store, {
      get:
        (_, name) =>
        (...args) =>
          methods.includes(name) && ++writes >= fatal ? Promise.reject(new Error('killed')) : store[name](...args),
    });
  const { objects, ledger, quota } = context;
  return {
    ...context,
    objects: mortal(objects, ['put', 'remove']),
    ledger: mortal(ledger, ['lease', 'claim', 'record']),
    quota: mortal(quota, ['write']),
  };
}

async function stepUntilDone(context, request, skip, step = batch) {
  const results = [];
  for (let waits = 0; ; ) {
    const result = await step(context(), request, waits);
    results.push(result);
    if (result.status === 'done' || result.status === 'paused') return results;
    waits = result.status === 'wait' ? waits + 1 : 0;
    skip((result.seconds ?? 0) * 1000);
  }
}

describe('a crash', () => {
  test.each(['openai', 'anthropic'])(
    'at any write of a batch for %s buys nothing twice and keeps the account right',
    async (provider) => {
      const job = { maxTokens: 20, price: { input: 0, output: 200_000 }, budget: 10_000 };
      const { withContext, request, skip, input, out, simulator } = await batchRig({ provider, job, outputTokens: 10 });
      await withContext({}, async (context) => {
        let lives = 0;
        for (let hasDied = true; hasDied; ) {
          lives++;
          writeRows(input, 2, (row) => `life ${lives} row ${row}`);
          const [doomed, resumed] = [request(), request()];
          await split(context, doomed);
          const dying = dyingAt(lives, context);
          const outcome = await stepUntilDone(() => dying, doomed, skip).catch((error) => error.message);
          hasDied = outcome === 'killed';
          // This process lives on, so its claims have to run out.
          skip(7 * HOUR);
          await split(context, resumed);
          expect((await stepUntilDone(() => context, resumed, skip)).at(-1)).toEqual({ status: 'done' });

          expect(simulator.bill(), `write ${lives}`).toMatchObject({ billed: 2 * lives, batches: lives });
          const account = await readNote(context.quota, accountName((await readManifest(context.objects, out)).id));
          expect([account.total, Object.values(account.leases).filter(({ held }) => held)]).toEqual([2 * lives, []]);
        }
        expect(lives).toBeGreaterThan(15);
      });
    },
  );

  test("does not make Anthropic's batch be mistaken for a stranger's of the same size", async () => {
    const rig = await batchRig({ provider: 'anthropic', rows: 2 });
    const { run, out, simulator, secrets, skip } = rig;
    const params = { model: 'm', max_tokens: 9, messages: [{ role: 'user', content: 'other work' }] };
    await anthropicSdk(simulator, secrets.key).messages.batches.create({
      requests: ['a', 'b'].map((custom_id) => ({ custom_id, params })),
    });
    // The create is slow to arrive, so the stranger's batch is the nearer in time.
    const prepare = (context) => {
      const { lease } = context.ledger;
      context.ledger.lease = (owner, until, isBound) => {
        if (!isBound && until > 0) skip(20_000);
        return lease(owner, until, isBound);
      };
      return context;
    };
    simulator.configure({ batchScript: () => ({ losesReply: true }) });
    await run({ prepare });
    await expectRows(out, 2);
    expect(simulator.bill().batches).toBe(2);
  });

  test('keeps other jobs from creating a batch at Anthropic until it is known what became of the last', async () => {
    const { submitAndLeave, out, simulator } = await batchRig({
      provider: 'anthropic',
      batchMs: HOUR,
      batchScript: () => ({ losesReply: true }),
    });
    const other = { job: { prompt: 'Shout {{text}}' }, out: `${out}2` };
    await submitAndLeave();
    await submitAndLeave(other);
    expect(simulator.bill().batches).toBe(1);
    await submitAndLeave();
    await submitAndLeave(other);
    expect(simulator.bill().batches).toBe(2);
  });
});

describe('a pending batch', () => {
  test('keeps its rows from a sync run, and is collected days later by the same command', async () => {
    const { run, submitAndLeave, skip, out, simulator } = await batchRig({ batchMs: 20 * HOUR });
    await submitAndLeave();
    skip(19 * HOUR);
    const sync = await run({ job: { mode: 'sync' }, out: `${out}2` });
    expect(sync).toMatchObject({ status: 'paused', cause: expect.stringMatching(/in a batch that is still pending/) });
    skip(72 * HOUR);
    expect(await run()).toMatchObject({ status: 'finished', calls: 200, cached: 0 });
    await expectRows(out, 200);
    expect(simulator.bill()).toMatchObject({ batches: 1, requests: 0 });
  });

  test('is collected though its output was deleted', async () => {
    const { run, submitAndLeave, out, simulator } = await batchRig({ batchMs: HOUR });
    await submitAndLeave();
    rmSync(out, { recursive: true });
    await run();
    await expectRows(out, 200);
    expect(simulator.bill()).toMatchObject({ batches: 1, files: 0 });
  });

  test('outlasts an outage and a rotated key', async () => {
    const { run, out, simulator, secrets } = await batchRig({ batchMs: 60_000 });
    let waited = 0;
    function onWait(ms) {
      waited += ms;
      secrets.key = `sk-rotated-at-${waited}`;
      simulator.configure({ outage: waited < HOUR / 2 ? 'unavailable' : null, apiKey: secrets.key });
    }
    expect(await run({ onWait })).toMatchObject({ status: 'finished' });
    await expectRows(out, 200);
  });
});

describe('as a step of the state machine', () => {
  test('a day is few waits, which start at a second and grow, and progress can be read', async () => {
    const { withContext, request, skip } = await batchRig({ batchMs: 24 * HOUR });
    await withContext({}, async (context) => {
      const asked = request();
      await split(context, asked);
      const seen = [];
      const step = async (...args) => {
        seen.push(await readProgress(context.objects, asked));
        return batch(...args);
      };
      const seconds = (await stepUntilDone(() => context, asked, skip, step)).flatMap((result) => result.seconds ?? []);
      expect([seconds[0], seconds.at(-1)]).toEqual([1, 600]);
      expect(seconds).toEqual(seconds.toSorted((a, b) => a - b));
      expect(seconds.length).toBeLessThan(170);
      expect(seen[100]).toMatchObject({ stage: 'batch', rows: 200, detail: '1 batch of 200 requests at the provider' });
      expect(seen[100].done).toBeGreaterThan(seen[50].done);
    });
  });

  test('it gets on with no time to spare, and the map then calls nothing', async () => {
    const { withContext, request, skip, run, out, simulator } = await batchRig({ rows: 2500 });
    await withContext({}, async (context) => {
      const asked = request();
      await split(context, asked);
      // Each look at the ledger takes most of an invocation.
      const claim = context.ledger.claim.bind(context.ledger);
      context.ledger.claim = (...args) => claim(...args).finally(() => skip(700_000));
      const results = await stepUntilDone(() => ({ ...context, deadline: context.clock.now() + 900_000 }), asked, skip);
      expect(results.filter(({ status }) => status === 'more').length).toBeGreaterThan(3);
    });
    await run({ job: { mode: 'sync' } });
    await expectRows(out, 2500);
    expect(simulator.bill()).toMatchObject({ requests: 0, billed: 2500 });
  });

  test('on DynamoDB, a batch keeps its rows while it runs and frees those that it does not answer', async () => {
    const dynamo = await startDynalite();
    onTestFinished(dynamo.close);
    const table = await dynamo.newTable();
    const batchScript = ({ number }) => ({ expiresAfter: number === 1 ? 0.5 : 1, losesReply: number === 2 });
    const { withContext, request, skip, folder, out, simulator } = await batchRig({
      rows: 40,
      batchMs: HOUR,
      batchScript,
    });
    await withContext({}, async (local) => {
      const { objects, clock } = local;
      const ledger = new DynamoLedger({ ...table, objects, clock, overflow: join(folder, 'overflow') });
      const context = { ...local, ledger, quota: new DynamoQuotaStore(table) };
      const [stopped, resumed] = [request(), request()];
      await split(context, stopped);
      await batch({ ...context, deadline: clock.now() + 60_000 }, stopped, 0);
      skip(HOUR / 2);
      await split(context, resumed);
      await stepUntilDone(() => context, resumed, skip);
      await runSteps({ ...context, clock: { ...systemClock, now: clock.now } }, request());
    });
    await expectRows(out, 40);
    expect(simulator.bill()).toMatchObject({ batches: 2, billed: 40, requests: 0, files: 0 });
  });

  test("cancelling stops the run's batches and no other run's, and a run that is watching pauses", async () => {
    const { withContext, request, skip, folder, simulator } = await batchRig({ rows: 10, batchMs: 10 * HOUR });
    writeRows(`${folder}/other.csv`, 10, (row) => `other ${row}`);
    await withContext({}, async (context) => {
      const [cancelled, other] = [request(), request({ inputs: [`${folder}/other.csv`] })];
      for (const asked of [cancelled, other]) {
        await split(context, asked);
        await batch(context, asked, 0);
      }
      skip(5 * HOUR);
      expect((await stepUntilDone(() => context, cancelled, skip, cancelBatches)).at(-1)).toEqual({ status: 'done' });
      expect(await batch(context, cancelled, 1)).toEqual({ status: 'paused' });
      expect((await stepUntilDone(() => context, other, skip)).at(-1)).toEqual({ status: 'done' });
    });
    expect(simulator.bill()).toMatchObject({ batches: 2, billed: 15 });
  });
});

describe('on the command line', () => {
  function commandsFor(simulator, rows) {
    const folder = scratchFolder();
    writeRows(join(folder, 'rows.csv'), rows);
    const job = { model: 'openai/gpt-4o-mini', baseUrl: simulator.url, prompt: 'Say {{text}}', mode: 'batch' };
    writeFileSync(join(folder, 'job.json'), JSON.stringify(job));
    function start(...args) {
      const child = spawn(
        process.execPath,
        [join(PROJECT, 'dist/cli.js'), ...args, '--job', 'job.json', '--state', 'state'],
        { cwd: folder },
      );
      onTestFinished(() => child.kill('SIGKILL'));
      const ended = Promise.all([once(child, 'close'), text(child.stdout), text(child.stderr)]);
      return { child, ended: ended.then(([[code, signal], stdout, stderr]) => ({ code, signal, stdout, stderr })) };
    }
    return {
      out: join(folder, 'out'),
      run: () => start('run', 'rows.csv', '--out', 'out', '--json'),
      cancel: () => start('cancel', 'out'),
    };
  }

  test('120,000 rows come back once, and none is billed twice, after a kill right after a submit and an expiry', async () => {
    const simulator = await simulatorFor();
    const { out, run } = commandsFor(simulator, 120_000);
    const first = run();
    const sizes = [];
    const kill = () => first.child.kill('SIGKILL') && first.ended;
    const fates = { 1: { expiresAfter: 0.5 }, 2: { beforeReply: kill } };
    simulator.configure({ batchScript: ({ number, size }) => sizes.push(size) && fates[number] });
    expect(await first.ended).toMatchObject({ signal: 'SIGKILL' });

    const { code, stdout, stderr } = await run().ended;
    expect(code, stderr).toBe(0);
    expect(JSON.parse(stdout)).toMatchObject({ status: 'finished', rows: 120_000, ok: 120_000, cached: 0 });
    await expectRows(out, 120_000);
    expect(sizes.slice(0, 2)).toEqual([50_000, 50_000]);
    expect(sizes.length).toBeLessThanOrEqual(4);
    expect(simulator.bill()).toMatchObject({ billed: 120_000, billedTwice: 0, requests: 0, files: 0 });
  }, 300_000);

  test('rowcall cancel stops the batches of a run, which pauses', async () => {
    const simulator = await simulatorFor({ batchMs: HOUR });
    const { run, cancel } = commandsFor(simulator, 10);
    const running = run();
    await vi.waitUntil(() => simulator.bill().batches === 1, { timeout: 60_000 });
    expect(await cancel().ended).toMatchObject({ code: 0, stdout: expect.stringMatching(/^Cancelled 1 batch\./) });
    expect(await running.ended).toMatchObject({ code: 3, stdout: expect.stringMatching(/cancelled/) });
    expect((await cancel().ended).stdout).toBe('No batch is pending.\n');
    expect(simulator.bill()).toMatchObject({ batches: 1, files: 0 });
  });
});
