import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import pMap from 'p-map';
import { afterAll, beforeAll, expect } from 'vitest';
import { sleep, systemClock } from '../../src/clock.ts';
import { messageOf } from '../../src/errors.ts';
import { resolveJob } from '../../src/job/resolve.ts';
import { listParts } from '../../src/output/manifest.ts';
import { syntheticText } from '../../src/simulator/provider/answer.ts';
import { finish } from '../../src/steps/finish/finish.ts';
import { split } from '../../src/steps/split/split.ts';
import { work } from '../../src/steps/work/work.ts';
import { readUnits } from '../../src/steps/work-files.ts';
import { openAwsStores } from '../../src/stores/aws/open.ts';
import { FileStore } from '../../src/stores/local/files.ts';
import { nameOf } from '../../src/stores/uri.ts';
import { readOutput } from '../support/duckdb.ts';
import { startDynalite } from '../support/dynalite.ts';
import { newBucket, throughProxy } from '../support/emulators.ts';
import { LOCALSTACK_TIMEOUT_MS, sharedLocalStack } from '../support/localstack.ts';
import { scratchFolder } from '../support/scratch.ts';
import { simulatorFor } from '../support/simulator.ts';

const LAMBDA_MS = 900_000;
/** A Wait state passes this much faster here. */
const WAIT_SPEED = 4;
/** After this, a dead worker's claims, seat and share of the budget have all lapsed. */
export const LEASES_MS = 61_000;

export const texts = (count, prefix = 'row') => Array.from({ length: count }, (_, index) => `${prefix} ${index}`);

/** A promise with its `open` function. */
export function gate() {
  let open;
  const opened = new Promise((resolve) => {
    open = resolve;
  });
  return Object.assign(opened, { open });
}

/** A script for the simulator that holds back its answer to one prompt, until `release()`. */
export function holdBack(prompt) {
  const [reached, released] = [gate(), gate()];
  const script = async (call) => {
    if (call.prompt !== prompt) return;
    reached.open();
    await released;
  };
  return { script, reached, release: released.open };
}

/** The output's rows, in the order of its parts, read by DuckDB from a copy. */
export async function downloadOutput(objects, out) {
  const folder = scratchFolder();
  const parts = await listParts(objects, out);
  for (const { uri } of parts) writeFileSync(join(folder, nameOf(uri)), (await objects.get(uri)).bytes);
  return parts.length === 0 ? [] : readOutput(folder);
}

/** Checks that the rows are these texts, in order, each beside its own answer. */
export function expectAnswered(rows, expected) {
  expect(rows.map(({ text, response }) => [text, response])).toEqual(
    expected.map((text) => [text, syntheticText(text)]),
  );
}

/**
 * Returns a function that makes a small AWS for one test: the steps run in this process, as the state machine would
 * call them, on a new bucket and a new table, each behind a fault proxy.
 */
export function useCloud() {
  let dynalite;
  beforeAll(async () => {
    [dynalite] = await Promise.all([startDynalite(), sharedLocalStack()]);
  }, LOCALSTACK_TIMEOUT_MS);
  afterAll(() => dynalite.close());
  return (options) => openCloud(dynalite, options);
}

async function openCloud(dynalite, { job: jobKeys, provider, onDisk = false } = {}) {
  const [bucket, { table }, simulator] = await Promise.all([newBucket(), dynalite.newTable(), simulatorFor(provider)]);
  const [s3, dynamodb] = await Promise.all([throughProxy(bucket.client), throughProxy(dynalite)]);
  const root = onDisk ? scratchFolder() : bucket.uri;
  const clients = { s3: s3.client, dynamodb: dynamodb.client };
  const stores = openAwsStores({ table, overflow: `${bucket.uri}/ledger`, clients });
  if (onDisk) stores.objects = new FileStore();
  const clock = skippingClock();
  let requests = 0;

  const cloud = {
    job: resolveJob({ name: 'faults', model: 'openai/sim', baseUrl: simulator.url, prompt: '{{text}}', ...jobKeys }),
    objects: stores.objects,
    s3: s3.proxy,
    dynamodb: dynamodb.proxy,
    simulator,
    root,
    out: `${root}/output`,
    skip: clock.skip,

    async upload(name, rows) {
      await stores.objects.put(`${root}/input/${name}`, `text\n${rows.join('\n')}\n`);
      return `${root}/input/${name}`;
    },

    request: (input) => ({ id: `run-${++requests}`, inputs: [input], out: cloud.out, work: `${root}/work` }),

    /** The context of one invocation. After `kill()`, none of its timers fires and nothing that it asks is done. */
    invocation(lambdaMs = LAMBDA_MS) {
      let alive = true;
      return {
        job: cloud.job,
        ...Object.fromEntries(Object.entries(stores).map(([name, store]) => [name, mortal(store, () => alive)])),
        secrets: { get: async () => 'key', refresh: async () => false, place: 'in the test' },
        clock: { now: clock.now, after: (ms, callback) => clock.after(ms, () => alive && callback()) },
        random: Math.random,
        deadline: clock.now() + lambdaMs,
        warn() {},
        kill() {
          alive = false;
        },
      };
    },

    /** Returns the units of work, with the size of the map and the number of invocations. */
    async split(request, lambdaMs) {
      for (let invocations = 1; ; invocations++) {
        const { status, workers } = await split(cloud.invocation(lambdaMs), request);
        if (status === 'ready') return { pointers: await readUnits(stores.objects, request), workers, invocations };
      }
    },

    /** One child of the map. Returns its last status. */
    async child(request, pointer) {
      for (let waits = 0; ; ) {
        const { status, seconds } = await work(cloud.invocation(), request, pointer, waits);
        if (status === 'done' || status === 'paused') return status;
        waits = status === 'wait' ? waits + 1 : 0;
        if (status === 'wait') await sleep(systemClock, (seconds * 1000) / WAIT_SPEED);
      }
    },

    /** Starts a worker, and kills it when the provider receives its `count`th call. */
    async killAtCall(count, request, pointer) {
      const [doomed, killed] = [cloud.invocation(), gate()];
      let calls = 0;
      simulator.configure({ script: () => void (++calls === count && killed.open(doomed.kill())) });
      await Promise.race([work(doomed, request, pointer, 0), killed]);
    },

    finish: (request, failure) => finish(cloud.invocation(), request, failure),

    /** A whole execution. Returns its summary. */
    async execute(request) {
      try {
        const { pointers, workers } = await cloud.split(request);
        await pMap(pointers, (pointer) => cloud.child(request, pointer), { concurrency: workers });
      } catch (error) {
        return cloud.finish(request, messageOf(error));
      }
      return cloud.finish(request);
    },

    output: () => downloadOutput(stores.objects, cloud.out),
  };
  return cloud;
}

/** Real time, which `skip` moves on at once: to a deadline, or past a dead worker's leases. */
function skippingClock() {
  const timers = new Set();
  let skipped = 0;
  const now = () => Date.now() + skipped;
  const arm = (timer) => {
    clearTimeout(timer.handle);
    timer.handle = setTimeout(() => timers.delete(timer) && timer.callback(), Math.max(0, timer.at - now())).unref();
  };
  return {
    now,
    after(ms, callback) {
      const timer = { at: now() + ms, callback };
      timers.add(timer);
      arm(timer);
      return () => timers.delete(timer) && clearTimeout(timer.handle);
    },
    skip(ms) {
      skipped += ms;
      for (const timer of timers) arm(timer);
    },
  };
}

function mortal(store, isAlive) {
  const never = new Promise(() => {});
  return new Proxy(store, {
    get: (_, name) =>
      store[name] &&
      ((...args) => {
        if (!isAlive()) return never;
        const result = store[name](...args);
        return result instanceof Promise ? result.then((value) => (isAlive() ? value : never)) : result;
      }),
  });
}
