import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { randomFrom } from '../../src/distill/random.ts';
import { resolveJob } from '../../src/job/resolve.ts';
import { batch } from '../../src/steps/batch/batch.ts';
import { finish } from '../../src/steps/finish/finish.ts';
import { withLocalContext } from '../../src/steps/local/context.ts';
import { split } from '../../src/steps/split/split.ts';
import { work } from '../../src/steps/work/work.ts';
import { readUnits } from '../../src/steps/work-files.ts';
import { answerOf, distillBench, shareOf, textsOf } from './world.ts';

// The histories of test/histories have a handful of rows, which is too few to distill. These have enough.

const ROWS = 1200;

/** Runs the steps as the state machine does, with the workers side by side and each invocation's time running out. */
async function runAsFleet(bench, keys, input, id, callsPerInvocation) {
  const request = { id, inputs: input, out: bench.out, work: join(bench.out, '_rowcall/work') };
  return withLocalContext(resolveJob(bench.jobWith(keys)), { state: bench.state }, async (context) => {
    const HOUR = 3_600_000;
    const nearDeadline = new Set<() => void>();
    let calls = 0;
    bench.seen.onCall = () => {
      if (++calls % callsPerInvocation === 0) for (const fire of nearDeadline) fire();
    };
    // A worker's first long timer is the one that makes it return `more`.
    const after = (ms, callback) => {
      if (ms < HOUR / 2) return context.clock.after(ms, callback);
      if (ms < HOUR - 60_000) nearDeadline.add(callback);
      return () => nearDeadline.delete(callback);
    };
    const invocations = { more: 0 };
    const loop = async (step) => {
      for (let waits = 0; ; waits++) {
        const clock = { now: context.clock.now, after };
        const { status } = await step({ ...context, clock, deadline: clock.now() + HOUR }, waits);
        if (status === 'done') return;
        expect(status).not.toBe('paused');
        if (status === 'more') invocations.more++;
        else await new Promise((resolve) => setTimeout(resolve, 50));
      }
    };
    await split(context, request);
    await loop((invocation, waits) => batch(invocation, request, waits));
    const units = await readUnits(context.objects, request);
    await Promise.all(units.map((unit) => loop((invocation, waits) => work(invocation, request, unit, waits))));
    expect(invocations.more).toBeGreaterThan(0);
    return finish(context, request);
  });
}

function interruptedAfter(bench, calls, keys, input) {
  const interrupt = new AbortController();
  let left = calls;
  bench.seen.onCall = () => void (--left === 0 && interrupt.abort());
  return bench.run(keys, { input, signal: interrupt.signal });
}

async function expectHonestRows(bench, texts) {
  const rows = await bench.rows();
  const asked = rows.filter((row) => !row.isClassified);
  expect(rows.map((row) => row.message).toSorted()).toEqual(texts.toSorted());
  // The large model's rows are the ones that it was asked about, each once.
  expect(bench.seen.asked.toSorted()).toEqual(asked.map((row) => row.message).toSorted());
  expect(shareOf(asked, 'agrees')).toBe(1);
  expect(shareOf(rows, 'agrees')).toBeGreaterThan(0.9);
  expect(new Set(rows.filter((row) => row.isClassified).map((row) => row.model)).size).toBe(1);
}

const hardRows = () => distillBench(ROWS, (text) => answerOf(text, { noise: 0.35 }));

test.each(['sync', 'batch'])(
  'a fleet in %s mode ends although time keeps running out',
  { tags: ['slow'] },
  async (mode) => {
    const bench = await hardRows();
    const summary = await runAsFleet(bench, { mode }, [bench.input], 'run', 120);
    expect(summary).toMatchObject({ status: 'finished', ok: ROWS, distill: { model_rows: bench.seen.asked.length } });
    expect(bench.seen.embedded).toHaveLength(ROWS);
    await expectHonestRows(bench, bench.texts);
  },
);

test('a run that is stopped again and again keeps its classifier, and audits a file added meanwhile', {
  tags: ['slow'],
}, async () => {
  const bench = await hardRows();
  const random = randomFrom('stops');
  const decided = new Set();
  let summary;
  do {
    summary = await interruptedAfter(bench, 40 + Math.floor(100 * random()), {}, bench.input);
    if (summary.distill)
      decided.add(readFileSync(join(bench.out, '_rowcall/runs', summary.run, 'distill.json'), 'utf8'));
  } while (!summary.distill);
  expect(summary.status).toBe('interrupted');
  summary = await interruptedAfter(bench, 1, {}, bench.input);
  decided.add(readFileSync(join(bench.out, '_rowcall/runs', summary.run, 'distill.json'), 'utf8'));
  expect(decided.size).toBe(1);

  const later = textsOf(600, 'b');
  const ended = await bench.run({}, { input: [bench.input, bench.writeTexts('later.csv', later)] });
  expect(ended).toMatchObject({ status: 'finished', run: summary.run, distill: { audit: 'passed' } });
  await expectHonestRows(bench, [...bench.texts, ...later]);
});
