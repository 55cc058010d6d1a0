import fc from 'fast-check';
import { expect, test } from 'vitest';
import { jobSchema } from '../../src/job/schema.ts';
import { batchRig } from '../batch/support.ts';
import { KEYS_WITHOUT_A_BILL, MODELS, randomJob, VARIED_KEYS } from './random-jobs.ts';

/** For each model and mode. `BUDGET_JOBS=100` makes a long search. */
const JOBS = Number(process.env.BUDGET_JOBS ?? 3);

const cases = Object.entries(MODELS).flatMap(([model, { batch }]) =>
  (batch ? ['sync', 'batch'] : ['sync']).map((mode) => [model, mode]),
);

/** Runs the job on a new output, with a simulator of its own. */
async function runJob({ job, variables, rows, text, settings }, { budget, faults = {} } = {}) {
  const rig = await batchRig({ rows, text, job: { ...job, budget }, ...settings, ...faults });
  rig.secrets.variables = { ...variables, SNOWFLAKE_PAT: rig.secrets.key, DATABRICKS_TOKEN: rig.secrets.key };
  const summary = await rig.run();
  const { usd } = rig.simulator.bill();
  expect(summary.cost_usd).toBeCloseTo(usd, 10);
  expect(rig.warnings.join()).not.toContain('hard cap');
  if (usd > 0) expect((await rig.account()).total).toBeCloseTo(usd, 10);
  return { summary, usd };
}

test.for(cases)('%s in %s mode keeps to any budget, and reports the real bill', { tags: ['slow'] }, async (pair) => {
  const budgets = fc.record({
    share: fc.integer({ min: 15, max: 95 }).map((percent) => percent / 100),
    per: fc.constantFrom(undefined, 'month'),
    // A billed answer that is no JSON is asked for again.
    faults: fc.constantFrom({}, { script: ({ prompt }) => (prompt.endsWith('7') ? { text: 'no JSON' } : undefined) }),
  });
  let spentUnderBudgets = 0;
  const property = fc.asyncProperty(randomJob(...pair), budgets, async (random, { share, per, faults }) => {
    const whole = await runJob(random, { faults });
    expect(whole.usd, whole.summary.cause).toBeGreaterThan(0);

    const budget = { usd: share * whole.usd, per };
    const capped = await runJob(random, { budget, faults });
    expect(capped.usd).toBeLessThanOrEqual(budget.usd);
    spentUnderBudgets += capped.usd;
  });
  const seed = 17 + cases.findIndex((other) => other.join() === pair.join());
  await fc.assert(property, { seed, numRuns: JOBS, endOnFailure: true });
  // Sending nothing would keep any budget.
  expect(spentUnderBudgets).toBeGreaterThan(0);
});

test('the random jobs vary every job key that can change a bill', () => {
  // `distill` needs far more rows than these jobs have, so test/distill holds it to the budget.
  expect([...VARIED_KEYS, ...KEYS_WITHOUT_A_BILL, 'distill'].sort()).toEqual(Object.keys(jobSchema.shape).sort());
});
