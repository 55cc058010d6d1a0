import { expect, test } from 'vitest';
import { seededRandom } from '../../src/simulator/provider/random.ts';
import { failed, fatal, rowError } from '../../src/tasks/outcomes.ts';
import { texts, virtualFleet } from '../support/virtual-fleet.ts';

const transient = (cause, status) => ({ outcome: 'transient', cause, status, message: `it is ${cause}` });
const FAILURES = {
  400: failed('http_error', 'HTTP 400', 400),
  403: fatal('auth', 'Check your key.', rowError('http_error', 'HTTP 403', 403)),
  429: { outcome: 'throttled', message: 'Slow down' },
  500: transient('error', 500),
  503: transient('unavailable', 503),
  unreachable: transient('unreachable'),
};
const SEEDS = Number(process.env.SEEDS ?? 40);

/** A job with a few rows that always fail, and one outage that begins after a random number of calls. */
function scenario(random) {
  const pick = (...choices) => choices[Math.floor(random() * choices.length)];
  const rows = pick(4, 20, 120);
  return {
    rows,
    http: pick(true, false),
    latencyMs: pick(10, 300, 3000),
    keys: { limits: pick({}, { rps: 20 }, { concurrency: 1 }, { concurrency: 4 }), retry: { attempts: pick(2, 3, 5) } },
    bad: Array.from({ length: pick(0, 1, 3) }, () => Math.floor(random() * rows)),
    badWith: pick(400, 403, 429, 500, 503),
    outageAfter: 1 + Math.floor(random() * rows),
    outageMs: pick(0, 1500, 6000, 25_000, 100_000),
    outageWith: pick(429, 500, 503, 'unreachable'),
  };
}

test('whatever the mix of bad rows and an outage, no good row fails', { timeout: SEEDS * 1000 }, async () => {
  const random = seededRandom(1);
  for (let count = 0; count < SEEDS; count++) {
    const given = scenario(random);
    const { rows, http, bad } = given;
    const fleet = virtualFleet({ http, latency: () => given.latencyMs * (0.5 + random()) });
    let outageEnd: number | undefined;
    /** For each bad row, how many calls had been sent when it first failed for its own reason. */
    const firstFailures = new Map<string, number>();
    fleet.provider.intercept = (text) => {
      if (fleet.calls.length > given.outageAfter) outageEnd ??= fleet.clock.elapsed() + given.outageMs;
      if (fleet.clock.elapsed() < (outageEnd ?? 0)) return FAILURES[given.outageWith];
      if (!bad.includes(Number(text.slice(4)))) return undefined;
      if (!firstFailures.has(text)) firstFailures.set(text, fleet.calls.length);
      return FAILURES[given.badWith];
    };
    const [run] = await fleet.run(texts(rows), given.keys);

    const wronged = run.results.flatMap((result, row) => (result?.error && !bad.includes(row) ? [row] : []));
    // There is no evidence where nothing was ever answered, or where an http job has no row to send after a bad one.
    // An outage can make any row the last, and its 403 then looks just like a key that has expired.
    const lastAnswered = fleet.calls.findLastIndex(({ outcome }) => outcome === 'answered');
    const mayPause = run.ok === 0 || (http && [...firstFailures.values()].some((sent) => sent > lastAnswered));
    expect({ wronged, stop: mayPause ? undefined : run.stop }, JSON.stringify(given)).toEqual({ wronged: [] });
  }
});
