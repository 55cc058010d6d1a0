import { describe, expect, test } from 'vitest';
import { seededRandom } from '../../src/simulator/provider/random.ts';
import { failed, fatal, rowError } from '../../src/tasks/outcomes.ts';
import { texts, virtualFleet } from '../support/virtual-fleet.ts';

const transient = (cause, status) => ({ outcome: 'transient', cause, status, message: `it is ${cause}` });
const throttled = (retryAfterMs) => ({ outcome: 'throttled', message: 'Slow down', retryAfterMs });
const FAILURES = {
  403: fatal('auth', 'Check your key.', rowError('http_error', 'HTTP 403', 403)),
  400: failed('http_error', 'HTTP 400: no', 400),
  404: failed('http_error', 'HTTP 404', 404),
  500: transient('error', 500),
  503: transient('unavailable', 503),
  timeout: transient('timeout'),
  dropped: transient('dropped'),
  429: throttled(),
  '429 for a minute': throttled(60_000),
  '429 for a day': throttled(86_400_000),
};
const EVERY_FAILURE = Object.keys(FAILURES);

const errorRows = ({ results }) => results.flatMap((result, row) => (result?.error ? [row] : []));
const controls = ({ calls }) => calls.filter(({ text }) => text === 'control').length;
const failing = (rows, name) => (text) => (rows.includes(Number(text.slice(4))) ? FAILURES[name] : undefined);

function failBetween(fleet, from, to, name) {
  const start = fleet.clock.elapsed();
  const isDown = (at) => at >= start + from && at < start + to;
  fleet.provider.intercept = () => (isDown(fleet.clock.elapsed()) ? FAILURES[name] : undefined);
}

describe.each(['model', 'http'])('in a %s job', (kind) => {
  const fleetWith = (settings) => virtualFleet({ http: kind === 'http', ...settings });

  test.each(EVERY_FAILURE)('a row that always gets %s is one error, and slows no other', async (name) => {
    const fleet = fleetWith({ intercept: failing([20], name) });
    const [run] = await fleet.run(texts(150), { limits: { rps: 30 } });
    expect([run.stop, run.ok, errorRows(run)]).toEqual([undefined, 149, [20]]);
    expect(run.endedAt).toBeLessThan(180_000);
    expect(fleet.calls.findLast(({ text }) => text === 'row 149').at).toBeLessThan(6500);
    expect(controls(fleet)).toBeLessThanOrEqual(1);
  });

  test('an error inside a 200 that does not come again costs no row', async () => {
    const fleet = fleetWith({});
    fleet.provider.intercept = () => (fleet.calls.length === 5 ? failed('provider_error', 'no', 200) : undefined);
    const [run] = await fleet.run(texts(20), {});
    expect([run.stop, run.ok]).toEqual([undefined, 20]);
  });

  test('an error inside a 200 that comes again is one error, after two calls', async () => {
    const fleet = fleetWith({
      intercept: (text) => (text === 'row 4' ? failed('provider_error', 'no', 200) : undefined),
    });
    const [run] = await fleet.run(texts(20), {});
    expect([run.stop, errorRows(run)]).toEqual([undefined, [4]]);
    expect(fleet.calls.filter(({ text }) => text === 'row 4')).toHaveLength(2);
  });

  test('a 400 for many rows in succession that then passes costs no row', async () => {
    const fleet = fleetWith({});
    // A model job sends its control request after five rows, and pauses if that fails too.
    const isDown = () => fleet.calls.length > 10 && fleet.calls.length <= (kind === 'http' ? 40 : 15);
    fleet.provider.intercept = () => (isDown() ? FAILURES[400] : undefined);
    const [run] = await fleet.run(texts(60), { limits: { rps: 1 } });
    expect([run.stop, run.ok]).toEqual([undefined, 60]);
  });

  test.each(['403', '400', '404'])('%s for each of three rows pauses the run at once', async (name) => {
    const [run] = await fleetWith({ intercept: () => FAILURES[name] }).run(texts(3), {});
    expect([run.stop.status, run.results.filter(Boolean)]).toEqual(['paused', []]);
    expect(run.endedAt).toBeLessThan(200);
  });

  test.each([{}, { rps: 1 }, { concurrency: 1 }])(
    'a wrong key pauses a big run after few calls: %j',
    async (limits) => {
      const fleet = fleetWith({ intercept: () => FAILURES[403] });
      const [run] = await fleet.run(texts(2000), { limits, maxErrorRate: 1 });
      expect([run.stop.cause, errorRows(run)]).toEqual(['Check your key.', []]);
      expect(fleet.calls.length).toBeLessThan('rps' in limits || 'concurrency' in limits ? 12 : 70);
    },
  );

  test.each(['403', '400'])('%s for every call from some point on pauses the run, and fails no row', async (name) => {
    const fleet = fleetWith();
    failBetween(fleet, 2000, Infinity, name);
    const [run] = await fleet.run(texts(400), { limits: { rps: 50 } });
    expect([run.stop.status, errorRows(run)]).toEqual(['paused', []]);
  });

  test.each(['500', '503', 'dropped', '429'])('an outage with %s costs none of the last rows', async (name) => {
    for (const [left, forMs, attempts] of [
      [1, 25_000],
      [2, 6000],
      [3, 130_000],
      [8, 25_000],
      [2, 25_000, 1],
    ]) {
      const fleet = fleetWith({ latency: () => 20 });
      fleet.provider.intercept = () =>
        fleet.calls.length > 20 - left && fleet.clock.elapsed() < forMs ? FAILURES[name] : undefined;
      const [run] = await fleet.run(texts(20), { retry: { attempts } });
      expect([left, run.stop, run.ok]).toEqual([left, undefined, 20]);
    }
  });

  test.each([1, 100])('25 s of 503s cost none of %d edited rows among answered ones', async (edited) => {
    const fleet = fleetWith();
    await fleet.run(texts(200), {});
    failBetween(fleet, 0, 25_000, '503');
    const rows = texts(200).map((text, row) => (row % 2 && row < 2 * edited ? `${text}!` : text));
    expect((await fleet.run(rows, {}))[0].ok).toBe(200);
  });

  test('rows that a busy quota throttles by chance are all answered', async () => {
    const random = seededRandom(3);
    const fleet = fleetWith({ intercept: () => (random() < 0.4 ? throttled(60_000) : undefined) });
    expect((await fleet.run(texts(60), {}))[0].ok).toBe(60);
  });
});

describe('when only bad rows are left', () => {
  async function resume(name, bad, settings, keys = {}) {
    const fleet = virtualFleet(settings);
    fleet.provider.intercept = (text) => failing(bad, name)(text) && failed('too_long', 'It costs nothing');
    await fleet.run(texts(30), {});
    fleet.provider.intercept = failing(bad, name);
    return { fleet, run: (await fleet.run(texts(30), keys))[0] };
  }

  test.each(EVERY_FAILURE)('a model job finishes after one control request: %s', async (name) => {
    const { fleet, run } = await resume(name, [3, 29]);
    expect([run.stop, errorRows(run)]).toEqual([undefined, [3, 29]]);
    // Rows that take turns for a while are checked once when patience runs out, and once before their last try.
    expect(controls(fleet)).toBeLessThanOrEqual(['500', 'timeout', 'dropped'].includes(name) ? 2 : 1);
  });

  test.each(['403', '400', '500'])('a model job finishes with twenty of them: %s', async (name) => {
    const bad = Array.from({ length: 20 }, (_, row) => row);
    expect(errorRows((await resume(name, bad, {}, { limits: { concurrency: 1 } })).run)).toEqual(bad);
  });

  test("the control request is paid for out of the budget, and shows in a row's cost", async () => {
    const fleet = virtualFleet({ intercept: failing([0], '400') });
    const [{ results }] = await fleet.run(texts(1), { maxTokens: 10 });
    expect(results[0]).toMatchObject({ status: 'error', calls: 2, meta: { attempts: 1, output_tokens: 5 } });
    const budget = results[0].meta.cost_usd;
    expect(budget).toBeGreaterThan(0);
    expect((await fleet.run(texts(1), { maxTokens: 10, budget }))[0].stop?.cause).toContain('budget');
  });

  test.each(EVERY_FAILURE)('an http job pauses and names them, and its advice works: %s', async (name) => {
    const { fleet, run } = await resume(name, [3, 29], { http: true });
    expect(run.stop.cause).toMatch(/rows:4, rows:30\..*maxErrorRate: 1/);
    expect([errorRows(run), controls(fleet)]).toEqual([[], 0]);
    const [settled] = await fleet.run(texts(30), { maxErrorRate: 1 });
    expect([settled.stop, errorRows(settled)]).toEqual([undefined, [3, 29]]);
  });
});

test.each(['400', '404'])('hundreds of old rows with %s do not keep an http job from its new rows', async (name) => {
  const fleet = virtualFleet({ http: true, intercept: (text) => (/[13]$/.test(text) ? FAILURES[name] : undefined) });
  const keys = { limits: { concurrency: 16 } };
  await fleet.run(texts(1000), keys);
  expect((await fleet.run(texts(1100), keys))[0]).toMatchObject({ stop: undefined, ok: 880 });
});

test('rows that are always throttled do not lower the learned rate', async () => {
  const fleet = virtualFleet({ intercept: failing([100, 400, 700], '429'), latency: () => 100 });
  const [run] = await fleet.run(texts(1500), { limits: { rps: 100 } });
  expect(errorRows(run)).toEqual([100, 400, 700]);
  expect(fleet.answeredPerSecond(2500, 14_000)).toBeGreaterThan(95);
});

describe.each(['model', 'http'])('across the Lambda invocations of a %s job', (kind) => {
  async function invoke(fleet, rows) {
    let invocation = {};
    for (let count = 0; count < 30; count++) {
      invocation = await fleet.clock.finish(fleet.work(rows, {}, { deadlineMs: 40_000, ...invocation }));
      if (invocation.stop?.status === 'paused' || !invocation.results.includes(undefined)) break;
    }
    return invocation;
  }

  test('a row that always hangs becomes an error', async () => {
    const fleet = virtualFleet({ http: kind === 'http', latency: (text) => (text === 'row 3' ? 1e9 : 100) });
    const run = await invoke(fleet, texts(10));
    expect([run.ok, errorRows(run)]).toEqual([9, [3]]);
  });

  test.each([2, 20])('an endpoint that hangs on the last %d rows pauses the run, and fails none', async (left) => {
    const fleet = virtualFleet({ http: kind === 'http' });
    fleet.provider.latency = () => (fleet.calls.length > 30 - left ? 1e9 : 100);
    const run = await invoke(fleet, texts(30));
    expect([run.stop.status, errorRows(run)]).toEqual(['paused', []]);
  });

  test.each(['500', '429'])('100 s of %s cost no row', async (name) => {
    const fleet = virtualFleet({ http: kind === 'http' });
    fleet.provider.intercept = () =>
      fleet.calls.length > 27 && fleet.clock.elapsed() < 100_000 ? FAILURES[name] : undefined;
    expect((await invoke(fleet, texts(30))).ok).toBe(30);
  });
});

test('a row that is always throttled becomes an error although no invocation lasts 100 s', async () => {
  const fleet = virtualFleet({ intercept: failing([3], '429') });
  let run = {};
  while (!run.results?.[3] && run.stop?.status !== 'paused')
    run = await fleet.clock.finish(fleet.work(texts(10), {}, { deadlineMs: 40_000, ...run }));
  expect([errorRows(run), run.endedAt < 180_000]).toEqual([[3], true]);
});

test.each([failed('http_error', 'HTTP 403: Forbidden', 403), failed('not_json', 'the reply is a web page', 200)])(
  'an API that gives its last 25 rows "$error.message" pauses the run, and fails none',
  async (failure) => {
    const fleet = virtualFleet({ http: true });
    fleet.provider.intercept = () => (fleet.calls.length > 15 ? failure : undefined);
    const [run] = await fleet.run(texts(40), { limits: { concurrency: 4 } });
    expect([run.stop?.status, run.ok, errorRows(run)]).toEqual(['paused', 15, []]);
  },
);

test("an API's 403 for one row stays that row's when its last try meets a 503", async () => {
  const fleet = virtualFleet({ http: true });
  const tries = () => fleet.calls.filter(({ text }) => text === 'row 0').length;
  fleet.provider.intercept = (text) => (text === 'row 0' ? FAILURES[tries() === 2 ? 503 : 403] : undefined);
  const [run] = await fleet.run(texts(2), {});
  expect([run.stop, run.ok, errorRows(run)]).toEqual([undefined, 1, [0]]);
});
