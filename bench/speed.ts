import { join } from 'node:path';
import { formatCount } from '../src/format.ts';
import type { JobDefinition } from '../src/job/job.ts';
import type { SettingChanges } from '../src/simulator/provider/settings.ts';
import {
  CLI,
  type Figure,
  jobFor,
  measuredRun,
  median,
  percent,
  prepareRun,
  timed,
  timedRun,
  withProvider,
} from './harness.ts';
import { PEER, timePeer } from './peer.ts';

function timeBareLoop(settings: SettingChanges, calls: number, connections: number): Promise<number> {
  return withProvider(settings, async ({ url }) => {
    const args = [join(import.meta.dirname, 'bare-loop.js'), url, String(calls), String(connections)];
    return (await timed(process.execPath, args)).seconds;
  });
}

function timeRowcall(settings: SettingChanges, rows: number, keys?: Partial<JobDefinition>): Promise<number> {
  return withProvider(
    settings,
    async (provider, folder) => (await timedRun(prepareRun(folder, jobFor(provider, keys), rows), rows)).seconds,
  );
}

/** The contestants take turns, so that a slow spell of the machine hits them alike. */
async function medians(rounds: number, contestants: (() => Promise<number>)[]): Promise<number[]> {
  const times = contestants.map((): number[] => []);
  for (let round = 0; round < rounds; round++) {
    for (const [index, contestant] of contestants.entries()) times[index]?.push(await contestant());
  }
  return times.map(median);
}

export async function* thousandCalls(withPeer: boolean): AsyncGenerator<Figure> {
  const settings = { latencyMs: 350 };
  for (const { name, connections, peerInFlight, limits, most } of [
    { name: 'default settings', connections: 256, peerInFlight: 225, limits: {}, most: 1.4 },
    { name: '`concurrency: 1000`', connections: 1000, peerInFlight: 1000, limits: { concurrency: 1000 }, most: 1.6 },
  ]) {
    const [ours = 0, bare = 0, peer] = await medians(5, [
      () => timeRowcall(settings, 1000, { limits }),
      () => timeBareLoop(settings, 1000, connections),
      ...(withPeer ? [() => timePeer(settings, 1000, peerInFlight)] : []),
    ]);
    yield {
      workload: `1,000 calls of 350 ms, ${name}`,
      result: `${ours.toFixed(2)} s, ${(ours / bare).toFixed(2)}× a bare loop on ${formatCount(connections)} connections`,
      target: `≤ ${most}×`,
      met: ours / bare <= most,
    };
    if (peer === undefined) continue;
    const workload = `The same in ${PEER}, ${formatCount(peerInFlight)} in flight`;
    yield { workload, result: `${peer.toFixed(2)} s`, target: 'rowcall is faster', met: ours < peer };
  }
}

export async function* throughput(withPeer: boolean): AsyncGenerator<Figure> {
  const rows = 200_000;
  const [ours = 0, bare = 0] = (await medians(3, [() => timeRowcall({}, rows), () => timeBareLoop({}, rows, 256)])).map(
    (seconds) => rows / seconds,
  );
  yield {
    workload: '200,000 rows, no latency, CSV to Parquet',
    result: `${formatCount(ours)} rows/s, ${percent(ours / bare, 0)} of a bare loop's ${formatCount(bare)}`,
    target: '≥ 65%',
    met: ours / bare >= 0.65,
  };
  if (!withPeer) return;
  const peerRows = 20_000;
  const rates: number[] = [];
  for (const inFlight of [16, 32, 64]) rates.push(peerRows / (await timePeer({}, peerRows, inFlight)));
  const peer = Math.max(...rates);
  yield {
    workload: `20,000 such rows in ${PEER}, best of 16, 32 and 64 in flight`,
    result: `${formatCount(peer)} rows/s; rowcall makes ${(ours / peer).toFixed(1)}× that`,
    target: '≥ 4×',
    met: ours / peer >= 4,
  };
}

export async function* scaling(): AsyncGenerator<Figure> {
  const measure = (rows: number): Promise<{ seconds: number; megabytes: number }> =>
    withProvider({}, (provider, folder) => measuredRun(prepareRun(folder, jobFor(provider), rows), rows));
  const small = await measure(100_000);
  const large = await measure(1_000_000);
  const [time, memory] = [large.seconds / small.seconds, large.megabytes / small.megabytes];
  yield {
    workload: '1,000,000 rows against 100,000',
    result: `time ${time.toFixed(1)}× (${large.seconds.toFixed(0)} s), peak memory ${memory.toFixed(2)}× (${large.megabytes.toFixed(0)} MB)`,
    target: '≤ 11×; ≤ 1.25× and < 400 MB',
    met: time <= 11 && memory <= 1.25 && large.megabytes < 400,
  };
}

export async function* startUp(): AsyncGenerator<Figure> {
  const time = (args: string[]) => async (): Promise<number> => (await timed(process.execPath, args)).seconds;
  const [help = 0, node = 0] = await medians(21, [time([CLI, '--help']), time(['-e', '0'])]);
  const result = `${(help * 1000).toFixed(0)} ms, ${(help / node).toFixed(1)}× \`node -e 0\``;
  yield { workload: '`rowcall --help`', result, target: '≤ 3×', met: help / node <= 3 };
}
