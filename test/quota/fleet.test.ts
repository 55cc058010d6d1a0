import { describe, expect, test } from 'vitest';
import { sleep } from '../../src/clock.ts';
import { takeSeat } from '../../src/quota/seats.ts';
import { seededRandom } from '../../src/simulator/provider/random.ts';
import { meteredFleet, runSeatedFleet } from '../support/metered-fleet.ts';

test('300 workers with a budget fill the quota, and crowd no key', { tags: ['slow'] }, async () => {
  const rates = { rpm: 18_000 };
  const fleet = await runSeatedFleet({ workers: 300, rowsEach: 20, rates }, { limits: rates, budget: 9, maxTokens: 9 });
  expect(fleet.peaks[0].units).toBeLessThan(300);
  expect(fleet.throttledShare()).toBe(0);
  expect(fleet.answeredPerSecond(10_000, 18_000)).toBeGreaterThan(294);
});

test('200 workers never pass a budget', { tags: ['slow'] }, async () => {
  const { ended } = await runSeatedFleet({ workers: 200, rowsEach: 20 }, { budget: 0.02, maxTokens: 5 });
  const spent = ended.flatMap(({ results }) => results).reduce((sum, row) => sum + (row?.meta.cost_usd ?? 0), 0);
  expect(spent).toBeLessThanOrEqual(0.02);
  expect(spent).toBeGreaterThan(0.018);
});

test.each(['used', 'sum-refunded'])('64 workers that reserved too much make no burst of it (%s)', async (rule) => {
  const [random, rates] = [seededRandom(2), { tpm: 690_000 }];
  const outputTokens = () => Math.ceil(80 + 40 * random());
  const options = { workers: 64, rowsEach: 40, rates, rule, outputTokens };
  const fleet = await runSeatedFleet(options, { limits: rates, maxTokens: 500 });
  expect(fleet.throttledShare()).toBeLessThan(0.001);
  expect(fleet.tokensPerMinute(14_000, 24_000) / rates.tpm).toBeGreaterThan(0.93);
});

describe('seats', () => {
  function table() {
    const { clock, stores } = meteredFleet();
    const context = { quota: stores.quota, clock, random: seededRandom(1) };
    const take = async (workers, seats) => {
      const taken = Array.from({ length: workers }, () => takeSeat(context, 'seats:job', seats));
      return (await clock.finish(Promise.all(taken))).filter(Boolean);
    };
    return { clock, quota: stores.quota, take };
  }

  test.each([1, 16, 17, 50])('%d are all given out, and no more until one is left', async (seats) => {
    const { clock, take } = table();
    const taken = await take(seats + 9, seats);
    expect(taken).toHaveLength(seats);
    await clock.finish(taken[0].leave());
    expect(await take(5, seats)).toHaveLength(1);
    expect(await take(5, seats + 2)).toHaveLength(2);
  });

  test('lapse unless they are kept', async () => {
    const { clock, take } = table();
    const [kept] = await take(20, 20);
    await clock.finish(sleep(clock, 40_000).then(kept.keep));
    await clock.finish(sleep(clock, 40_000));
    expect(await take(20, 20)).toHaveLength(19);
  });

  test('that workers of 0.1.0 hold are counted and left to them', async () => {
    const { clock, quota, take } = table();
    const taken = { '0b9d1c1e-5f0a-4c57-9d53-0c8f0e6a7b11': clock.now() + 60_000 };
    await clock.finish(quota.write('seats:job', JSON.stringify({ format: 1, taken }), 0));
    expect(await take(6, 6)).toHaveLength(5);
    expect(JSON.parse((await clock.finish(quota.read('seats:job'))).text)).toMatchObject({ format: 1, taken });
  });
});
