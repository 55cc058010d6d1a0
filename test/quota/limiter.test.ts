import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { sleep } from '../../src/clock.ts';
import { seededRandom } from '../../src/simulator/provider/random.ts';
import { texts, virtualFleet } from '../support/virtual-fleet.ts';

const okCount = (workers) => workers.reduce((sum, { ok }) => sum + ok, 0);

describe('a configured limit', () => {
  test('is filled and never overrun, by any number of workers at any rate', async () => {
    const setting = fc.record({
      rps: fc.integer({ min: 1, max: 120 }),
      workers: fc.integer({ min: 1, max: 12 }),
      seed: fc.nat(),
    });
    const property = fc.asyncProperty(setting, async ({ rps, workers, seed }) => {
      const fleet = virtualFleet({ rates: { rpm: rps * 60 }, seed });
      const rows = Math.max(rps * 14, 100);
      expect(okCount(await fleet.run(texts(rows), { limits: { rps } }, workers))).toBe(rows);
      expect(fleet.throttledShare()).toBe(0);
      const times = fleet.calls.map(({ at }) => at);
      for (let call = rps + 1; call < times.length; call++)
        expect(times[call] - times[call - rps - 1]).toBeGreaterThanOrEqual(1000);
      const steady = times.filter((at) => at > 4000);
      expect((1000 * (steady.length - 1)) / (steady.at(-1) - steady[0])).toBeGreaterThan(0.98 * rps);
    });
    await fc.assert(property, { seed: 7, numRuns: 12 });
  });

  test('is a ceiling that higher headers do not raise', async () => {
    const fleet = virtualFleet({ rates: { rpm: 60_000 }, headers: true });
    await fleet.run(texts(300), { limits: { rps: 20 } });
    expect(fleet.answeredPerSecond(3000, 13_000)).toBeLessThanOrEqual(20);
  });

  test('starts with a ramp', async () => {
    const fleet = virtualFleet();
    await fleet.run(texts(500), { limits: { rps: 100 } });
    expect(fleet.answeredPerSecond(0, 1000)).toBeLessThan(75);
    expect(fleet.answeredPerSecond(2500, 4500)).toBeGreaterThan(98);
  });

  test('is shared by jobs with one quota name, and the small job is not starved', async () => {
    const fleet = virtualFleet({ rates: { rpm: 3000 } });
    const limits = { rpm: 3000, quota: 'team' };
    const small = sleep(fleet.clock, 5000).then(() => fleet.work(texts(50, 'small'), { limits }));
    const [big, { endedAt }] = await fleet.clock.finish(Promise.all([fleet.work(texts(1500), { limits }), small]));
    expect(fleet.throttledShare()).toBe(0);
    expect(endedAt).toBeLessThan(9000);
    expect(big.endedAt).toBeGreaterThan(30_000);
  });

  test('does not bind a job with another quota name', async () => {
    const fleet = virtualFleet();
    const jobs = ['a', 'b'].map((quota) => fleet.work(texts(200, quota), { limits: { rps: 20, quota } }));
    await fleet.clock.finish(Promise.all(jobs));
    expect(fleet.answeredPerSecond(3000, 9000)).toBeGreaterThan(39);
  });
});

describe('a token limit', () => {
  const varied = (sentence) => texts(1200).map((text, row) => `${text} ${sentence.repeat(1 + ((row * 7) % 20))}`);
  const english = varied('my card has still not arrived and I need it ');

  test.each([
    ['larger', 'English', english],
    ['sum', 'English', english],
    ['sum-refunded', 'English', english],
    ['used', 'English', english],
    ['larger', 'Chinese', varied('我的卡还没有到请问什么时候可以送到')],
    ['larger', 'code', varied('x[1]={a:(2+3)*4};y=!z&&w<9;')],
  ])('is filled under the rule %s with %s text', async (rule, _, messages) => {
    const tpm = 400_000;
    const fleet = virtualFleet({ rates: { tpm }, rule });
    expect(okCount(await fleet.run(messages, { limits: { tpm }, maxTokens: 60 }, 3))).toBe(1200);
    expect(fleet.throttledShare()).toBeLessThan(0.01);
    expect(fleet.tokensPerMinute(5000, 18_000) / tpm).toBeGreaterThan(0.95);
  });

  test('on output alone follows what replies report', async () => {
    const fleet = virtualFleet({ rates: { outputTpm: 120_000 }, rule: 'used', outputTokens: 50 });
    await fleet.run(texts(1200), { limits: { inputTpm: 1e7, outputTpm: 120_000 }, maxTokens: 500 });
    expect(fleet.throttledShare()).toBeLessThan(0.01);
    expect(fleet.answeredPerSecond(12_000, 28_000)).toBeGreaterThan(38);
  });

  test('lets a request borrow up to a minute, and makes a larger one a row error', async () => {
    const fleet = virtualFleet({ rates: { tpm: 6000 } });
    const [{ results }] = await fleet.run(['a '.repeat(6000), 'b '.repeat(30_000), 'short'], {
      limits: { tpm: 6000 },
      maxTokens: 10,
    });
    expect(results.map(({ status }) => status)).toEqual(['ok', 'error', 'ok']);
    expect(results[1].error).toMatchObject({ kind: 'too_long', message: expect.stringContaining('tpm is only 6000') });
  });
});

describe('with no limit in the job', () => {
  test.each([
    [150, true, 1, 0.95, 0.01],
    [150, true, 4, 0.95, 0.01],
    [150, false, 1, 0.85, 0.05],
    [150, false, 4, 0.85, 0.05],
    [20, false, 1, 0.85, 0.08],
  ])('a quota of %d/s is learned (headers: %s, workers: %d)', async (rps, headers, workers, used, throttled) => {
    const fleet = virtualFleet({ rates: { rpm: rps * 60 }, headers });
    const rows = Math.max(rps * 26, 1500);
    expect(okCount(await fleet.run(texts(rows), { retry: { attempts: 1 } }, workers))).toBe(rows);
    expect(fleet.answeredPerSecond(5000, 22_000) / rps).toBeGreaterThan(used);
    expect(fleet.throttledShare()).toBeLessThan(throttled);
  });

  test.each([true, false])('a quota that halves and recovers is followed (headers: %s)', async (headers) => {
    const fleet = virtualFleet({ rates: { rpm: 6000 }, headers });
    fleet.clock.after(8000, () => fleet.provider.setRates({ rpm: 3000 }));
    fleet.clock.after(25_000, () => fleet.provider.setRates({ rpm: 6000 }));
    expect(okCount(await fleet.run(texts(5000), {}, 2))).toBe(5000);
    expect(fleet.answeredPerSecond(12_000, 25_000)).toBeGreaterThan(42);
    expect(fleet.answeredPerSecond(45_000, 55_000)).toBeGreaterThan(90);
    expect(fleet.throttledShare()).toBeLessThan(0.05);
  });
});

describe('a 429', () => {
  const throttled = { outcome: 'throttled', message: 'Slow down' };

  test('that comes by chance does not collapse the rate', async () => {
    const random = seededRandom(3);
    const fleet = virtualFleet({ intercept: () => (random() < 0.03 ? throttled : undefined) });
    await fleet.run(texts(3000), { limits: { rps: 100 } });
    expect(fleet.answeredPerSecond(3000, 28_000)).toBeGreaterThan(88);
  });

  test('with a long Retry-After holds every worker', async () => {
    const fleet = virtualFleet();
    // Two calls in a row of one worker. A single 429 may be its row's own.
    fleet.provider.intercept = (text) =>
      ['row 100', 'row 104'].includes(text) && fleet.clock.elapsed() < 10_000
        ? { ...throttled, retryAfterMs: 10_000 }
        : undefined;
    await fleet.run(texts(400), { limits: { rps: 50 } }, 4);
    const { at } = fleet.calls.findLast(({ outcome }) => outcome === 'throttled');
    expect(fleet.answeredPerSecond(at + 500, at + 10_000)).toBe(0);
  });

  test('for a whole minute costs no row, and the rate comes back', async () => {
    const fleet = virtualFleet();
    fleet.provider.intercept = () =>
      fleet.clock.elapsed() > 3000 && fleet.clock.elapsed() < 63_000 ? throttled : undefined;
    expect(okCount(await fleet.run(texts(3000), { limits: { rps: 50 }, retry: { attempts: 1 } }))).toBe(3000);
    expect(fleet.answeredPerSecond(95_000, 105_000)).toBeGreaterThan(45);
  });

  test('on every call for five minutes pauses the run and fails no row', async () => {
    const fleet = virtualFleet({ intercept: () => throttled });
    const [{ stop, results, endedAt }] = await fleet.run(texts(20), {});
    expect(stop).toMatchObject({ status: 'paused', cause: expect.stringContaining('throttled for 5 minutes') });
    expect(results.filter(Boolean)).toEqual([]);
    expect(endedAt).toBeLessThan(370_000);
  });
});

test('where waiting is billed, a far slot ends the worker and is not wasted', async () => {
  const fleet = virtualFleet();
  const invocations = async () => {
    for (;;) {
      const { stop, ok } = await fleet.work(texts(3), { limits: { rpm: 1 } }, { deadlineMs: 900_000 });
      if (ok === 3) return;
      expect(stop.status).toBe('wait');
      await sleep(fleet.clock, stop.until - fleet.clock.now());
    }
  };
  await fleet.clock.finish(invocations());
  expect(fleet.calls.map(({ at }) => Math.round(at / 10_000))).toEqual([0, 6, 12]);
});

test('a store that always answers late slows the calls and does not stop them', async () => {
  const fleet = virtualFleet({ rates: { rpm: 6000 } });
  const { quota } = fleet.stores;
  const reserve = quota.reserve.bind(quota);
  quota.reserve = (...args) => reserve(...args).then((slice) => sleep(fleet.clock, 400).then(() => slice));
  expect(okCount(await fleet.run(texts(50), { limits: { rps: 100 } }))).toBe(50);
  expect(fleet.throttledShare()).toBe(0);
});
