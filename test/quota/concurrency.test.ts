import { expect, test } from 'vitest';
import { resolveJob } from '../../src/job/resolve.ts';
import { workersFor } from '../../src/quota/fleet.ts';
import { logNormal, seededRandom } from '../../src/simulator/provider/random.ts';
import { texts, virtualFleet } from '../support/virtual-fleet.ts';

test.each([
  [1, 0.3],
  [2, 0.5],
  [3, 0.5],
  [4, 0.9],
])('follows quota × latency upward by itself (seed %d, sigma %d)', async (seed, sigma) => {
  const random = seededRandom(seed);
  const fleet = virtualFleet({ latency: () => logNormal(6000, sigma, random) });
  await fleet.run(texts(9500), { limits: { rps: 100 } });
  expect(fleet.answeredPerSecond(75_000, 95_000)).toBeGreaterThan(97);
});

test('backs off when a server only queues, and keeps it busy', async () => {
  const fleet = virtualFleet();
  const slots = new Array(4).fill(0);
  fleet.provider.latency = () => {
    const slot = slots.indexOf(Math.min(...slots));
    slots[slot] = Math.max(slots[slot], fleet.clock.now()) + 200;
    return slots[slot] - fleet.clock.now();
  };
  await fleet.run(texts(2000), {});
  expect(Math.max(...fleet.calls.slice(-500).map(({ inFlight }) => inFlight))).toBeLessThanOrEqual(16);
  expect(fleet.answeredPerSecond(60_000, 95_000)).toBeGreaterThan(18);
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
