import { expect, test } from 'vitest';
import { resolveJob } from '../../src/job/resolve.ts';
import { Concurrency } from '../../src/quota/concurrency.ts';
import { workersFor } from '../../src/quota/fleet.ts';
import { logNormal, seededRandom } from '../../src/simulator/provider/random.ts';
import { meteredFleet } from '../support/metered-fleet.ts';
import { queueingLatency } from '../support/queueing-server.ts';
import { texts, virtualFleet } from '../support/virtual-fleet.ts';
import { virtualClock } from '../support/virtual-time.ts';

test.each([
  [10, 0, 'limits'],
  [10, 0.9, 'limits'],
  [10, 0.5, 'headers'],
  [60, 0.5, 'limits'],
  [60, 0, 'headers'],
])('calls of %d s (sigma %d) fill a quota known from %s at once', async (seconds, sigma, known) => {
  const random = seededRandom(seconds);
  const rates = { rpm: 1800 };
  const fleet = meteredFleet({ rates, headers: true, latency: () => logNormal(seconds * 1000, sigma, random) });
  await fleet.run(texts(30 * (seconds + 20)), { limits: known === 'limits' ? rates : {} });
  for (let at = 2000; at < (seconds + 16) * 1000; at += 2000)
    expect(fleet.answeredPerSecond(at, at + 2000), `at ${at} ms`).toBeGreaterThan(27);
});

test('headers that come only with the first answer are followed from then on', async () => {
  const fleet = meteredFleet({ rates: { rpm: 24_000 }, headers: true, latency: () => 10_000 });
  await fleet.run(texts(3000), {});
  expect(fleet.throttledShare()).toBe(0);
  expect(fleet.answeredPerSecond(10_000, 16_000)).toBeGreaterThan(360);
});

test('with no known quota, it doubles while that adds throughput', async () => {
  const random = seededRandom(1);
  const fleet = meteredFleet({ latency: () => logNormal(6000, 0.5, random) });
  await fleet.run(texts(4000), {});
  expect(fleet.provider.peakInFlight).toBeGreaterThanOrEqual(1024);
});

test.each([
  [{}, 200, 256, 16],
  [{ rps: 100 }, 200, 256, 16],
  [{ rps: 100 }, 2000, 400, 24],
])('backs off when a server only queues, and keeps it busy (limits %o, %d ms)', async (limits, workMs, most, atEnd) => {
  const fleet = meteredFleet();
  fleet.provider.latency = queueingLatency(fleet.clock, 4, () => workMs);
  const [{ endedAt }] = await fleet.run(texts(2000), { limits });
  expect(fleet.provider.peakInFlight).toBeLessThanOrEqual(most);
  expect(Math.max(...fleet.calls.slice(-200).map(({ inFlight }) => inFlight))).toBeLessThanOrEqual(atEnd);
  expect((2000 * workMs) / 4 / endedAt).toBeGreaterThan(0.9);
});

test.each([
  [100, 10, undefined, 256],
  [2 ** 20, 10, undefined, 5],
  [2 ** 20, 10_000, undefined, 256],
  [2 ** 20, 10, 300, 300],
])('results of %d bytes after %d ms (fixed: %s) leave %d in flight', (bytes, latency, fixed, limit) => {
  const concurrency = new Concurrency({ clock: virtualClock(), fixed, hasQuota: () => false });
  concurrency.observe(concurrency.sending(0, false), latency, latency);
  for (let result = 0; result < 100; result++) concurrency.noteResult(bytes);
  expect(concurrency.limit).toBe(limit);
});

test('a configured one is used from the start and caps all workers together', async () => {
  const fleet = virtualFleet();
  await fleet.run(texts(2000), { limits: { concurrency: 600 } }, 3);
  expect(fleet.calls.filter(({ at }) => at < 10)).toHaveLength(600);
  expect(fleet.provider.peakInFlight).toBe(600);
});

test.each([
  [{}, { rpm: 60 }, 1],
  [{}, { rpm: 30_000 }, 6],
  [{}, { rpm: 1e9 }, 50],
  [{}, undefined, 8],
  [{ concurrency: 1 }, { rpm: 1e9 }, 1],
  [{ concurrency: 5000 }, undefined, 11],
])('limits %o and rates %o take %d workers', (limits, rates, workers) => {
  expect(workersFor(resolveJob({ model: 'openai/test', prompt: 'x', limits }), rates, 50)).toBe(workers);
});
