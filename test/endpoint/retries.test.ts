import { describe, expect, test } from 'vitest';
import { backoffMs } from '../../src/endpoint/backoff.ts';
import { seededRandom } from '../../src/simulator/provider/random.ts';
import { texts, virtualFleet } from '../support/virtual-fleet.ts';

const transient = (cause, more) => ({ outcome: 'transient', cause, message: `it is ${cause}`, ...more });
const rowCalls = ({ calls }) => calls.filter(({ text }) => text !== 'control');

test('backoff doubles, with jitter, up to a minute', () => {
  const waits = (random) => [1, 2, 3, 8, 40].map((failures) => backoffMs(failures, undefined, () => random));
  expect(waits(1)).toEqual([500, 1000, 2000, 60_000, 60_000]);
  expect(waits(0)).toEqual([250, 500, 1000, 30_000, 30_000]);
});

test('Retry-After is obeyed, also beyond a minute', async () => {
  const fleet = virtualFleet();
  fleet.provider.intercept = () =>
    fleet.calls.length === 1 ? transient('error', { retryAfterMs: 90_000 }) : undefined;
  const [{ results }] = await fleet.run(texts(1), {});
  expect(fleet.calls[1].at).toBeGreaterThanOrEqual(90_000);
  expect(results[0]).toMatchObject({ status: 'ok', meta: { attempts: 2 } });
});

test.each([{ outcome: 'throttled', message: 'Slow down' }, transient('unavailable')])(
  'a Retry-After of 50 minutes pauses the run, and does not stall the next one: $outcome',
  async (reply) => {
    const fleet = virtualFleet({ intercept: () => ({ ...reply, retryAfterMs: 3_000_000 }) });
    const [{ stop }] = await fleet.run(texts(3), {});
    expect(stop.cause).toContain('asks to wait 50 minutes');
    fleet.provider.intercept = undefined;
    const [{ ok, endedAt }] = await fleet.run(texts(3), {});
    expect(ok).toBe(3);
    expect(endedAt).toBeLessThan(5000);
  },
);

test('steady faults on a slow endpoint are no outage, and excuse no bad row', async () => {
  const random = seededRandom(2);
  const fleet = virtualFleet({
    latency: () => 20_000,
    intercept: (text) => (text === 'row 500' || random() < 0.1 ? transient('error') : undefined),
  });
  const [{ results, ok, stop }] = await fleet.run(texts(2000), { limits: { rps: 10 } });
  expect([stop, ok]).toEqual([undefined, 1999]);
  expect(results[500].meta.attempts).toBeLessThan(12);
});

test('outages in quick succession cost no row', async () => {
  const fleet = virtualFleet();
  const isUp = (at) => at < 3000 || (at > 63_000 && at < 66_000) || at > 100_000;
  fleet.provider.intercept = () => (isUp(fleet.clock.elapsed()) ? undefined : transient('unavailable'));
  const [{ ok }] = await fleet.run(texts(1200), { limits: { rps: 100 } });
  expect(ok).toBe(1200);
});

test('an outage costs none of the new rows that lie between recorded ones', async () => {
  const fleet = virtualFleet();
  await fleet.run(
    texts(400).filter((_, row) => row % 2),
    {},
  );
  const from = fleet.clock.elapsed() + 3000;
  fleet.provider.intercept = () =>
    fleet.clock.elapsed() > from && fleet.clock.elapsed() < from + 60_000 ? transient('unavailable') : undefined;
  const [{ ok }] = await fleet.run(texts(400), { limits: { rps: 30 } });
  expect(ok).toBe(400);
});

describe.each(['error', 'unavailable', 'timeout', 'dropped'])('rows that always fail with %s', (cause) => {
  test.each([1, 3])('become errors after exactly %d attempts', async (attempts) => {
    const fleet = virtualFleet({
      intercept: (text) => (text.endsWith('9') ? transient(cause, { status: 503 }) : undefined),
    });
    const [{ results, stop, ok }] = await fleet.run(texts(100), { retry: { attempts } });
    expect([stop, ok]).toEqual([undefined, 90]);
    expect(rowCalls(fleet)).toHaveLength(90 + 10 * attempts);
    expect(results[99].error).toMatchObject({ kind: 'attempts_exhausted', http_status: 503 });
  });
});

describe.each(['error', 'unavailable', 'unreachable', 'dropped'])(
  'an endpoint that fails every call with %s',
  (cause) => {
    const downBetween = (from, to) => {
      const fleet = virtualFleet();
      fleet.provider.intercept = () =>
        fleet.clock.elapsed() >= from && fleet.clock.elapsed() < to ? transient(cause) : undefined;
      return fleet;
    };

    test('for two minutes costs no row', async () => {
      const [{ ok, stop }] = await downBetween(3000, 123_000).run(texts(300), {
        limits: { rps: 30 },
        retry: { attempts: 2 },
      });
      expect([ok, stop]).toEqual([300, undefined]);
    });

    test('for good pauses the run and fails no row', async () => {
      const [{ results, stop, endedAt }] = await downBetween(3000, Infinity).run(texts(300), { limits: { rps: 30 } });
      expect(stop).toMatchObject({ status: 'paused', cause: expect.stringContaining(`it is ${cause}`) });
      expect(results.filter((result) => result?.error)).toEqual([]);
      expect(endedAt).toBeLessThan(170_000);
    });

    test('from the start pauses within seconds', async () => {
      const [{ results, stop, endedAt }] = await downBetween(0, Infinity).run(texts(300), {});
      expect([stop.status, results.filter(Boolean)]).toEqual(['paused', []]);
      expect(endedAt).toBeLessThan(10_000);
    });
  },
);

test('maxErrorRate: 1 takes failures of every row for errors', async () => {
  const [{ results, stop }] = await virtualFleet({ intercept: () => transient('error') }).run(texts(20), {
    maxErrorRate: 1,
  });
  expect(stop).toBeUndefined();
  expect(results.map(({ error }) => error.kind)).toEqual(new Array(20).fill('attempts_exhausted'));
});

test('a call that outlasts every deadline ends as an error, and its siblings are bought once', async () => {
  const fleet = virtualFleet({ latency: (text) => (text === 'row 3' ? 1e9 : 100) });
  let invocation = { failures: {} };
  let invocations = 0;
  do {
    invocation = await fleet.clock.finish(
      fleet.work(texts(10), { retry: { attempts: 2 } }, { deadlineMs: 60_000, ...invocation }),
    );
  } while (++invocations < 5 && invocation.results.includes(undefined));
  expect(invocation.ok).toBe(9);
  expect(invocation.results[3].error.kind).toBe('attempts_exhausted');
  expect(rowCalls(fleet)).toHaveLength(9 + 2);
});

test('two workers with the same rows buy each once', async () => {
  const fleet = virtualFleet();
  const rows = texts(1500);
  const both = await fleet.clock.finish(Promise.all([fleet.work(rows), fleet.work(rows.toReversed())]));
  expect(both.map(({ ok }) => ok)).toEqual([1500, 1500]);
  expect(fleet.calls).toHaveLength(1500);
});

test('an invalid answer is recorded with its cost when the run stops before it is asked again', async () => {
  const error = { kind: 'invalid_answer', message: 'no JSON', http_status: 200, raw: 'no' };
  const usage = { inputTokens: 70, outputTokens: 10 };
  const fleet = virtualFleet({ intercept: () => ({ outcome: 'failed', error, billed: true, askAgain: true, usage }) });
  const [{ results }] = await fleet.run(texts(1), { budget: 0.0001, maxTokens: 10 });
  expect(results[0]).toMatchObject({ error, meta: { cost_usd: expect.closeTo(0.00008, 8) } });
  await fleet.run(texts(1), { maxTokens: 10 });
  expect(fleet.calls).toHaveLength(1);
});
