import fc from 'fast-check';
import { expect, test } from 'vitest';
import { accountAt, report } from '../../src/budget/spend.ts';
import { sleep } from '../../src/clock.ts';
import { texts, virtualFleet } from '../support/virtual-fleet.ts';

const spentBy = (workers) =>
  workers.flatMap(({ results }) => results).reduce((sum, result) => sum + (result?.meta.cost_usd ?? 0), 0);
/** At $1 a million tokens: the cap, the bytes of a prompt, and the margin for framing. */
const worstCall = (maxTokens) => (maxTokens + 8 + 64) / 1e6;

test('any fleet stops within one call of any budget, and never passes it', async () => {
  const setting = fc.record({
    budget: fc.double({ min: 0.0002, max: 0.004, noNaN: true }),
    maxTokens: fc.integer({ min: 5, max: 200 }),
    workers: fc.integer({ min: 1, max: 8 }),
    seed: fc.nat(),
  });
  const property = fc.asyncProperty(setting, async ({ budget, maxTokens, workers, seed }) => {
    const ended = await virtualFleet({ seed }).run(texts(4000), { budget, maxTokens }, workers);
    expect(spentBy(ended)).toBeLessThanOrEqual(budget);
    expect(spentBy(ended)).toBeGreaterThan(budget - worstCall(maxTokens));
    for (const { stop } of ended) expect(stop.cause).toMatch(/The budget of \$.* is reached/);
  });
  await fc.assert(property, { seed: 11, numRuns: 10 });
});

test('calls that queue for the quota hold no money, which a kill would forfeit', async () => {
  const fleet = virtualFleet({ latency: () => 100 });
  const held = sleep(fleet.clock, 3000).then(async () => {
    const { leases } = JSON.parse((await fleet.stores.quota.read('budget:out')).text);
    return Object.values(leases)[0].held;
  });
  await fleet.run(texts(100), { budget: 1, maxTokens: 1000, limits: { rps: 10 } });
  expect(await held).toBeLessThan(5 * worstCall(1000));
});

test('calls that waited for money still keep to the quota', async () => {
  const fleet = virtualFleet({ rates: { rpm: 600 }, latency: () => 5000 - (fleet.clock.elapsed() % 5000) });
  const [{ ok }] = await fleet.run(texts(120), { budget: 30 * worstCall(1000), maxTokens: 1000, limits: { rps: 10 } });
  expect([ok, fleet.throttledShare()]).toEqual([120, 0]);
});

test('a daily budget starts again the next day', async () => {
  const fleet = virtualFleet();
  const job = { budget: { usd: 0.001, per: 'day' }, maxTokens: 5 };
  const [first] = await fleet.run(texts(200), job);
  const [sameDay] = await fleet.run(texts(200, 'two'), job);
  const nextDay = await fleet.clock.finish(
    sleep(fleet.clock, 86_400_000).then(() => fleet.work(texts(200, 'new'), job)),
    Infinity,
  );
  expect(first.ok).toBeGreaterThan(50);
  expect([sameDay.ok, nextDay.ok]).toEqual([0, first.ok]);
  expect(sameDay.stop.cause).toContain('wait for the next day');
});

test('a call that timed out counts at its worst', async () => {
  const fleet = virtualFleet({ intercept: () => ({ outcome: 'transient', cause: 'timeout', message: 'timed out' }) });
  const [{ stop }] = await fleet.run(['row 1'], {
    budget: 3.5 * worstCall(100),
    maxTokens: 100,
    retry: { attempts: 9 },
  });
  expect(fleet.calls).toHaveLength(3);
  expect(stop.cause).toContain('budget');
});

test('what a lapsed lease held counts as spent, until its owner reports the truth', () => {
  const account = accountAt(undefined, 0);
  report(account, 'asleep', { reported: 1, held: 5, until: 1000 });
  expect(accountAt(account, 999).total).toBe(1);
  const lapsed = accountAt(accountAt(account, 1000), 2000);
  expect(lapsed.total).toBe(6);
  report(lapsed, 'asleep', { reported: 2, held: 0, until: 9000 });
  expect(lapsed.total).toBe(2);
});

test('money that a batch holds is not waited for', async () => {
  const fleet = virtualFleet();
  const account = accountAt(undefined, fleet.clock.now());
  report(account, 'batch:1', { reported: 0, held: 1, until: fleet.clock.now() + 86_400_000 });
  await fleet.stores.quota.write('budget:out', JSON.stringify(account), 0);
  const [{ stop, ok }] = await fleet.run(texts(5), { budget: 1, maxTokens: 5 });
  expect([ok, stop.cause]).toEqual([0, expect.stringContaining('$1.00 is held for pending batches')]);
});
