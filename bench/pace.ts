import { formatCount } from '../src/format.ts';
import { logNormal, seededRandom } from '../src/simulator/provider/random.ts';
import { meteredFleet, runSeatedFleet } from '../test/support/metered-fleet.ts';
import { queueingLatency } from '../test/support/queueing-server.ts';
import { texts, type VirtualFleet } from '../test/support/virtual-fleet.ts';
import { type Figure, percent } from './harness.ts';

const lastSentAt = ({ calls }: Pick<VirtualFleet, 'calls'>): number => calls.at(-1)?.at ?? 0;

function spread(median: number, sigma: number): () => number {
  const random = seededRandom(1);
  return () => logNormal(median, sigma, random);
}

export async function* slowCalls(): AsyncGenerator<Figure> {
  const [rows, perSecond] = [30_000, 100];
  const rates = { rpm: 60 * perSecond };
  for (const seconds of [10, 60]) {
    for (const headers of [false, true]) {
      const fleet = meteredFleet({ rates, headers, latency: spread(seconds * 1000, 0.3) });
      const [worker] = await fleet.run(texts(rows), { limits: headers ? {} : rates });
      const used = (from: number, to: number): number => fleet.answeredPerSecond(from, to) / perSecond;
      const eachSecond = Array.from({ length: lastSentAt(fleet) / 1000 }, (_, at) => used(at * 1000, at * 1000 + 1000));
      const worst = Math.min(...eachSecond.slice(2));
      yield {
        workload: `30,000 calls of ${seconds} s, 6,000 a minute, ${headers ? 'known from headers' : 'given in `limits`'}`,
        result: `${percent(worst, 0)} in the worst second from the third; ${percent(used(0, lastSentAt(fleet)))} until the last call, ${percent(used(0, worker?.endedAt ?? 0))} until its answer`,
        target: '≥ 90% from the third second',
        met: worker?.ok === rows && worst >= 0.9,
      };
    }
  }
}

export async function* queueingServer(): AsyncGenerator<Figure> {
  const rows = 6000;
  for (const [slots, workMs] of [
    [4, 200],
    [8, 2000],
    [64, 10_000],
  ] as const) {
    const fleet = meteredFleet();
    fleet.provider.latency = queueingLatency(fleet.clock, slots, () => workMs);
    const [worker] = await fleet.run(texts(rows), { limits: { rpm: 6000 } });
    const busy = (rows * workMs) / slots / (worker?.endedAt ?? 0);
    const [peak, last] = [fleet.provider.peakInFlight, fleet.calls.at(-1)?.inFlight ?? 0];
    yield {
      workload: `The same limit on a server that queues: ${slots} calls at once, of ${workMs / 1000} s`,
      result: `${formatCount(peak)} in flight at most, ${last} at the end; the server is ${percent(busy)} busy`,
      target: `≤ ${4 * slots} at the end; ≥ 90%`,
      met: worker?.ok === rows && last <= 4 * slots && busy >= 0.9,
    };
  }
}

export async function* largeFleet(): AsyncGenerator<Figure> {
  const [workers, rowsEach, perSecond] = [1000, 120, 1000];
  const rates = { rpm: 60 * perSecond };
  const fleet = await runSeatedFleet(
    { workers, rowsEach, rates, latency: spread(2000, 0.5) },
    { limits: rates, budget: 100, maxTokens: 500 },
  );
  const used = (from: number, to: number): number => fleet.answeredPerSecond(from, to) / perSecond;
  const [end, units] = [lastSentAt(fleet), fleet.peaks[0]?.units ?? Infinity];
  const steady = used(10_000, end - 10_000);
  yield {
    workload: '1,000 workers with a budget, 120,000 calls of 2 s, 1,000 a second',
    result: `${percent(steady)} used, ${percent(used(0, end))} over the whole run, ${percent(fleet.throttledShare(), 2)} throttled; ${units} write units in the busiest second of any key`,
    target: '≥ 99%, < 0.1%; < 300',
    met:
      fleet.ended.every(({ ok }) => ok === rowsEach) && steady >= 0.99 && fleet.throttledShare() < 0.001 && units < 300,
  };
}

/** `maxTokens` is five times what a reply takes, so every worker starts by reserving far too much. */
export async function* learnedTokens(): AsyncGenerator<Figure> {
  const rates = { tpm: 720_000 };
  for (const [rule, name] of [
    ['used', 'tokens used'],
    ['sum-refunded', 'the cap, refunded'],
  ] as const) {
    for (const workers of [1, 64]) {
      const output = spread(100, 0.4);
      const outputTokens = (): number => Math.min(500, Math.ceil(output()));
      const fleet = await runSeatedFleet(
        { workers, rowsEach: 19_200 / workers, rates, rule, outputTokens, latency: spread(800, 0.5) },
        { limits: rates, maxTokens: 500 },
      );
      const used = (from: number, to: number): number => fleet.tokensPerMinute(from, to) / rates.tpm;
      const end = lastSentAt(fleet);
      const steady = used(10_000, end - 10_000);
      yield {
        workload: `A token quota that counts ${name}, ${workers} worker${workers > 1 ? 's' : ''}, replies a fifth of the cap`,
        result: `${percent(steady)} used, ${percent(used(0, end))} over the whole run, ${percent(fleet.throttledShare(), 2)} throttled`,
        target: '≥ 95%, < 1%',
        met: steady >= 0.95 && fleet.throttledShare() < 0.01,
      };
    }
  }
}
