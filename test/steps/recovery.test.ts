import { readdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { resolveJob } from '../../src/job/resolve.ts';
import { finish } from '../../src/steps/finish/finish.ts';
import { withLocalContext } from '../../src/steps/local/context.ts';
import { runSteps } from '../../src/steps/local/run.ts';
import { split } from '../../src/steps/split/split.ts';
import { workChunks } from '../../src/steps/work/work.ts';
import { readChunkList, readPlan } from '../../src/steps/work-files.ts';
import { readOutput } from '../support/duckdb.ts';
import { csvOf, until, workbench } from '../support/runs.ts';

const limits = { concurrency: 16 };

test('after kill -9 the same command finishes, and only calls in flight are billed twice', async () => {
  const bench = await workbench(2000, { latencyMs: 5 });
  for (const billed of [100, 700, 1500]) {
    const { child, ended } = bench.start({ limits });
    await until(() => bench.simulator.bill().billed >= billed);
    child.kill('SIGKILL');
    await ended;
    if (bench.parts().length > 0) await bench.expectWhole(500 * bench.parts().length);
  }
  const { status, stdout } = await bench.start({ limits }, ['--json']).ended;
  expect(status).toBe(0);
  await bench.expectWhole();
  expect(bench.simulator.bill().billed).toBeLessThanOrEqual(2000 + 3 * limits.concurrency);
  // It is one run, so every row shows what was paid for it.
  expect(JSON.parse(stdout)).toMatchObject({ ok: 2000, cached: 0, calls: 2000 });
  expect(await readOutput(bench.out, 'DISTINCT response_meta.run')).toHaveLength(1);
});

test.each(['SIGINT', 'SIGTERM'])(
  '%s drains, keeps the finished rows readable and bills nothing twice',
  async (signal) => {
    const bench = await workbench(900, { latencyMs: 30 });
    const { child, ended } = bench.start({ limits }, ['--json']);
    await until(() => bench.simulator.bill().billed >= 100);
    child.kill(signal);
    const { status, stdout, stderr } = await ended;
    const { billed } = bench.simulator.bill();
    expect(status).toBe(130);
    expect(JSON.parse(stdout)).toMatchObject({ status: 'interrupted', ok: billed, pending: 900 - billed });
    expect(stderr).toContain('Run the same command again');
    await bench.expectWhole(billed);

    expect(await bench.run()).toMatchObject({ status: 'finished', run: JSON.parse(stdout).run });
    await bench.expectWhole();
    expect(bench.simulator.bill().billed).toBe(900);
  },
);

test('a second Ctrl-C exits without waiting for the calls in flight', async () => {
  const bench = await workbench(5, { script: () => new Promise(() => {}) });
  const { child, ended } = bench.start();
  await until(() => bench.simulator.bill().requests === 5);
  const again = setInterval(() => child.kill('SIGINT'), 300);
  expect((await ended.finally(() => clearInterval(again))).status).toBe(130);
});

test('two processes on one output buy each row once and leave it whole', async () => {
  const bench = await workbench(2000, { latencyMs: 10 });
  const both = await Promise.all([bench.start({ limits }).ended, bench.start({ limits }).ended]);
  expect(both.map(({ status }) => status)).toEqual([0, 0]);
  await bench.expectWhole();
  expect(bench.simulator.bill().billed).toBe(2000);
});

test('of two runs with different jobs on one output, the later stands', async () => {
  const bench = await workbench(2000, { latencyMs: 10 });
  const earlier = bench.run({ limits });
  await until(() => bench.simulator.bill().billed > 600);
  await bench.run({ prompt: 'Now: {{message}}' });
  expect((await earlier).status).toBe('finished');
  await bench.expectWhole(2000, { prompt: "'Now: ' || message" });
});

test('a replacement that is interrupted leaves the old rows as they were', async () => {
  const bench = await workbench(1200);
  await bench.run();
  bench.simulator.configure({ latencyMs: 10 });
  const controller = new AbortController();
  const replacement = bench.run({ prompt: 'Now: {{message}}', limits }, { signal: controller.signal });
  await until(() => bench.simulator.bill().billed > 1200 + 600);
  controller.abort();
  expect((await replacement).status).toBe('interrupted');
  await bench.expectWhole();
});

test.each([
  ['a first run', false],
  ['a replacement', true],
])(
  '%s that dies at any write of a file is finished by the next, and never shows a row twice',
  async (_, replacing) => {
    // A fixed concurrency spares each of these many runs the limiter's slow start.
    const job = { limits };
    for (let writes = 0, died = true; died; writes++) {
      const bench = await workbench(replacing ? 503 : 504);
      if (replacing) await bench.run(job);
      bench.write('rows.csv', csvOf(504));

      died = false;
      let left = writes;
      const request = {
        id: 'dying',
        inputs: [bench.input],
        out: bench.out,
        work: join(bench.out, '_rowcall/work'),
        maxWorkers: 1,
      };
      await withLocalContext(resolveJob(bench.jobWith(job)), { state: bench.state }, (context) => {
        for (const method of ['put', 'copy', 'remove']) {
          const real = context.objects[method].bind(context.objects);
          context.objects[method] = async (...args) => {
            died ||= left-- <= 0;
            if (died) throw new Error('dead');
            return real(...args);
          };
        }
        return runSteps(context, request).catch((error) => expect(error.message).toBe('dead'));
      });

      if (writes > 0 && bench.parts().length > 0) {
        expect(await readOutput(bench.out, '(count(*) - count(DISTINCT id))::int AS twice')).toEqual([{ twice: 0 }]);
      }
      expect(await bench.run(job)).toMatchObject({ status: 'finished', ok: 504 });
      await bench.expectWhole(504);
      expect(bench.simulator.bill().billed).toBe(504);
    }
  },
  300_000,
);

test('finish fails loudly when rows are missing', async () => {
  const bench = await workbench(700);
  const request = { id: 'short', inputs: [bench.input], out: bench.out, work: join(bench.folder, 'work') };
  const summary = await withLocalContext(resolveJob(bench.jobWith()), { state: bench.state }, async (context) => {
    await split(context, request);
    await workChunks(
      context,
      request,
      await readPlan(context.objects, request),
      await readChunkList(context.objects, request),
      {},
    );
    rmSync(join(bench.out, bench.parts().sort()[0]));
    return finish(context, request);
  });
  expect(summary).toMatchObject({
    status: 'failed',
    pending: 500,
    cause: expect.stringContaining('has 700 rows, but its parts hold 200'),
  });
});

test('an output that cannot be written is found before any call', async () => {
  const bench = await workbench(5);
  bench.write('out', 'a file');
  const { status, stderr } = await bench.start().ended;
  expect([status, bench.simulator.bill().requests]).toEqual([1, 0]);
  expect(stderr).toMatch(/^rowcall: Cannot write .*out.* is a file, not a folder.*\n$/);
});

test('a disk that fills up mid-run is a clear error, and the run resumes', async () => {
  const bench = await workbench(3000);
  const command = ['sh', '-c', 'trap "" XFSZ; ulimit -f 600; exec "$@"', 'sh', process.execPath];
  const { status, stderr } = await bench.start({ limits }, [], { command }).ended;
  expect(status).toBe(1);
  expect(stderr).toMatch(/^rowcall: Cannot use the ledger .*disk has room.*\n$/m);
  await bench.run();
  await bench.expectWhole();
  expect(bench.simulator.bill().billed).toBeLessThanOrEqual(3000 + limits.concurrency);
  expect(readdirSync(bench.out).filter((name) => name.startsWith('.'))).toEqual([]);
});
