import { expect, test, vi } from 'vitest';
import { finish } from '../../src/steps/finish/finish.ts';
import { pauseRun } from '../../src/steps/run-note.ts';
import { split } from '../../src/steps/split/split.ts';
import { work } from '../../src/steps/work/work.ts';
import { expectAnswered, gate, holdBack, LEASES_MS, texts, useCloud } from './cloud.ts';

const openCloud = useCloud();
const PATIENT = { retry: { timeoutSeconds: 3600 } };
const CONCURRENCY = 8;
/** Of a function's 15 minutes, when its worker stops sending, and then how long it waits for the calls in flight. */
const SENDING_MS = 780_000;
const DRAINING_MS = 100_000;

/** Kills the invocation just after its `count`th write to S3 has landed. The gate opens then. */
function killAfterWrite(cloud, context, count) {
  const killed = gate();
  let writes = 0;
  cloud.s3.inject = ({ operation }) => {
    if (!['PUT', 'POST'].includes(operation) || ++writes !== count) return;
    context.kill();
    return 'delayed';
  };
  cloud.s3.beforeReply = () => killed.open('killed');
  return killed;
}

test('a killed worker costs no more than the calls that it had in flight', async () => {
  const cloud = await openCloud({ job: { limits: { concurrency: CONCURRENCY } } });
  const rows = texts(100);
  const request = cloud.request(await cloud.upload('a.csv', rows));
  const [pointer] = (await cloud.split(request)).pointers;

  await cloud.killAtCall(50, request, pointer);
  // The retry begins while the dead worker's claims stand.
  const reads = cloud.dynamodb.count('BatchGetItem');
  const retry = cloud.child(request, pointer);
  await vi.waitFor(() => expect(cloud.dynamodb.count('BatchGetItem')).toBeGreaterThan(reads), 60_000);
  cloud.skip(LEASES_MS);
  await retry;

  expect(await cloud.finish(request)).toMatchObject({ status: 'finished', rows: 100, ok: 100, cached: 0 });
  expectAnswered(await cloud.output(), rows);
  expect(cloud.simulator.bill().billedTwice).toBeLessThanOrEqual(CONCURRENCY);
});

test('a step that is killed after any one of its writes is completed by its retry', async () => {
  const cloud = await openCloud();
  const untilItSurvives = async (step) => {
    for (let kills = 0; ; kills++) {
      const context = cloud.invocation();
      // The first write of each retry is sometimes a repeat, so the kill moves on.
      const result = await Promise.race([killAfterWrite(cloud, context, 1 + Math.floor(kills / 2)), step(context)]);
      cloud.s3.inject = undefined;
      if (result !== 'killed') return { kills, result };
      cloud.skip(LEASES_MS);
    }
  };

  // The second version of the file is staged, and swapped in by finish.
  for (const rows of [texts(3), texts(5)]) {
    const request = cloud.request(await cloud.upload('a.csv', rows));
    const splitting = await untilItSurvives((context) => split(context, request));
    const [pointer] = (await cloud.split(request)).pointers;
    const working = await untilItSurvives((context) => work(context, request, pointer, 0));
    const finishing = await untilItSurvives((context) => finish(context, request));
    for (const { kills } of [splitting, working, finishing]) expect(kills).toBeGreaterThan(1);
    expect(finishing.result).toMatchObject({ status: 'finished', rows: rows.length, ok: rows.length });
    expectAnswered(await cloud.output(), rows);
  }
  expect(cloud.simulator.bill()).toMatchObject({ billed: 5, billedTwice: 0 });
});

test('a worker that runs out of time drains, and the next invocation goes on', async () => {
  const cloud = await openCloud({ job: { ...PATIENT, limits: { concurrency: 2 } }, provider: { latencyMs: 10 } });
  cloud.simulator.configure({ script: ({ prompt }) => void (prompt === 'row 10' && cloud.skip(SENDING_MS)) });
  const rows = texts(30);
  const request = cloud.request(await cloud.upload('a.csv', rows));
  const [pointer] = (await cloud.split(request)).pointers;
  expect(await work(cloud.invocation(), request, pointer, 0)).toEqual({ status: 'more' });
  expect(await cloud.output()).toEqual([]);
  await cloud.child(request, pointer);

  expect(await cloud.finish(request)).toMatchObject({ status: 'finished', ok: 30, calls: 30, cached: 0 });
  expectAnswered(await cloud.output(), rows);
  expect(cloud.simulator.bill()).toMatchObject({ billed: 30, billedTwice: 0 });
});

test('a call that is slower than the remaining time loses none of its siblings', async () => {
  const slow = holdBack('row 3');
  const cloud = await openCloud({ job: PATIENT, provider: { script: slow.script } });
  const rows = texts(20);
  const request = cloud.request(await cloud.upload('a.csv', rows));
  const [pointer] = (await cloud.split(request)).pointers;
  const working = work(cloud.invocation(), request, pointer, 0);
  const records = () => cloud.dynamodb.log.filter(({ body }) => body.includes('"entry"'));
  await vi.waitFor(() => expect(records()).toHaveLength(19), 60_000);
  await slow.reached;
  cloud.skip(SENDING_MS + DRAINING_MS);
  expect(await working).toEqual({ status: 'more' });
  slow.release();
  await cloud.child(request, pointer);

  expect(await cloud.finish(request)).toMatchObject({ status: 'finished', ok: 20 });
  expectAnswered(await cloud.output(), rows);
  expect(cloud.simulator.bill()).toMatchObject({ billed: 21, billedTwice: 1 });
});

test('a chunk that is worked on twice at once is bought once and written once', async () => {
  const cloud = await openCloud({ provider: { latencyMs: 50 } });
  const rows = texts(60);
  const request = cloud.request(await cloud.upload('a.csv', rows));
  const [pointer] = (await cloud.split(request)).pointers;
  await Promise.all([cloud.child(request, pointer), cloud.child(request, pointer)]);

  const summaries = await Promise.all([cloud.finish(request), cloud.finish(request)]);
  for (const summary of summaries) expect(summary).toMatchObject({ status: 'finished', ok: 60, calls: 60, cached: 0 });
  expectAnswered(await cloud.output(), rows);
  expect(cloud.simulator.bill()).toMatchObject({ billed: 60, billedTwice: 0 });
});

test('a twin that stops short does not take back the receipt of a finished chunk', async () => {
  const cloud = await openCloud();
  const request = cloud.request(await cloud.upload('a.csv', texts(5)));
  const [pointer] = (await cloud.split(request)).pointers;
  const twin = cloud.invocation(0);
  const [reached, released, landed] = [gate(), gate(), gate()];
  cloud.s3.inject = async ({ operation, url }) => {
    if (operation !== 'PUT' || !url.includes('.receipt')) return;
    cloud.s3.inject = undefined;
    reached.open(twin.kill());
    await released;
    return 'delayed';
  };
  cloud.s3.beforeReply = landed.open;
  void work(twin, request, pointer, 0);
  await reached;
  cloud.skip(LEASES_MS);
  await cloud.child(request, pointer);
  released.open();
  await landed;
  expect(await cloud.finish(request)).toMatchObject({ status: 'finished', ok: 5 });
});

test('a worker that cannot renew its lease stops sending, since its claims pass to others', async () => {
  const slow = holdBack('row 0');
  const cloud = await openCloud({ job: { limits: { concurrency: 1 } }, provider: { script: slow.script } });
  const rows = texts(20);
  const request = cloud.request(await cloud.upload('a.csv', rows));
  const [pointer] = (await cloud.split(request)).pointers;
  const [stuck, restored] = [gate(), gate()];
  const cutOff = cloud.invocation();
  const { ledger } = cutOff;
  let leases = 0;
  const lease = async (...terms) => {
    if (++leases === 2) await Promise.all([stuck.open(), restored]);
    return ledger.lease(...terms);
  };
  cutOff.ledger = new Proxy({}, { get: (_, name) => (name === 'lease' ? lease : ledger[name]) });
  const working = work(cutOff, request, pointer, 0);
  await slow.reached;
  cloud.simulator.configure({ script: null });
  cloud.skip(5000);
  await stuck;
  cloud.skip(LEASES_MS);
  await cloud.child(request, pointer);
  restored.open(slow.release());
  await working;

  expect(await cloud.finish(request)).toMatchObject({ status: 'finished', ok: 20 });
  expect(cloud.simulator.bill()).toMatchObject({ billed: 21, billedTwice: 1 });
});

test('a cancelled worker that is still draining does not disturb the resume', async () => {
  const slow = holdBack('row 5');
  const cloud = await openCloud({ provider: { script: slow.script } });
  const rows = texts(30);
  const request = cloud.request(await cloud.upload('a.csv', rows));
  const straggler = cloud.child(request, (await cloud.split(request)).pointers[0]);
  await slow.reached;
  await pauseRun(cloud.invocation(), request, 'Cancelled.');
  expect(await cloud.finish(request)).toMatchObject({ status: 'paused', rows: 30 });

  const reads = cloud.dynamodb.count('BatchGetItem');
  const resumed = cloud.execute({ ...request, id: `${request.id}_2` });
  await vi.waitFor(() => expect(cloud.dynamodb.count('BatchGetItem')).toBeGreaterThan(reads), 60_000);
  slow.release();
  await straggler;
  expect(await resumed).toMatchObject({ status: 'finished', run: request.id, ok: 30, calls: 30 });
  expectAnswered(await cloud.output(), rows);
  expect(cloud.simulator.bill()).toMatchObject({ billed: 30, billedTwice: 0 });
});
