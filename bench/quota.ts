import { setTimeout } from 'node:timers/promises';
import type { SimulatorBill } from '../src/simulator/provider/bill.ts';
import { runFleet } from './fleet.ts';
import { type Figure, jobFor, percent, prepareRun, shortMessage, timedRun, withProvider } from './harness.ts';

const ROWS = 4000;
const RATES = [200, 150];
const LATENCY = { latencyMs: 800, latencySigma: 0.5 };
/** The mean of `longMessage`, so that a token quota allows about as many calls as the request quota does. */
const TOKENS_PER_CALL = 240;

interface Workload {
  name: string;
  /** Workers on DynamoDB. Without it, `rowcall run` on SQLite. */
  workers?: number;
  byTokens?: boolean;
  limits?: 'configured' | 'in headers' | 'hidden';
  least: number;
  throttledBelow: number;
}

/** From 100 to 2,000 characters. */
function longMessage(row: number): string {
  return `${shortMessage(row)} ${'and the bank has still not told me anything '.repeat(50)}`.slice(
    0,
    100 + ((row * 7919) % 1901),
  );
}

function perSecond({ timeline }: SimulatorBill, what: 'accepted' | 'quotaTokens', from: number, to: number): number {
  return (
    (1000 * timeline.reduce((sum, tick) => (tick.at >= from && tick.at < to ? sum + tick[what] : sum), 0)) / (to - from)
  );
}

function measure(
  { workers, byTokens, limits = 'configured' }: Workload,
  rate: number,
): Promise<{ used: number; throttled: number; writes: number }> {
  const perMinute = 60 * rate * (byTokens ? TOKENS_PER_CALL : 1);
  const quota = byTokens ? { tpm: perMinute } : { rpm: perMinute };
  const messageOf = byTokens ? longMessage : shortMessage;

  return withProvider({ ...LATENCY, ...quota, rateHeaders: limits !== 'hidden' }, async (provider, folder) => {
    const job = jobFor(provider, { limits: limits === 'configured' ? quota : {} });
    let writes: number[] = [];
    if (workers)
      writes = await runFleet(
        job,
        folder,
        workers,
        Array.from({ length: ROWS }, (_, row) => messageOf(row)),
      );
    else await timedRun(prepareRun(folder, job, ROWS, messageOf), ROWS);

    const bill = await provider.bill();
    const from = (bill.timeline[0]?.at ?? 0) + 5000;
    const to = (bill.timeline.at(-1)?.at ?? 0) - 3000;
    return {
      used: (60 * perSecond(bill, byTokens ? 'quotaTokens' : 'accepted', from, to)) / perMinute,
      throttled: bill.throttled / bill.requests,
      writes: (1000 * writes.filter((at) => at >= from && at < to).length) / (to - from),
    };
  });
}

async function* figures(workloads: Workload[]): AsyncGenerator<Figure> {
  for (const workload of workloads) {
    const { name, workers, least, throttledBelow } = workload;
    const runs: Awaited<ReturnType<typeof measure>>[] = [];
    for (const rate of RATES) runs.push(await measure(workload, rate));
    const each = (format: (run: (typeof runs)[number]) => string): string => runs.map(format).join(' / ');
    const writes = workers ? `, ${each((run) => run.writes.toFixed(0))} writes/s` : '';
    yield {
      workload: name,
      result: `${each((run) => percent(run.used))} used, ${each((run) => percent(run.throttled, 2))} throttled${writes}`,
      target: `≥ ${percent(least, 0)}, < ${100 * throttledBelow}%${workers ? ', ≤ 50' : ''}`,
      met: runs.every((run) => run.used >= least && run.throttled < throttledBelow && run.writes <= 50),
    };
  }
}

const BY_REQUESTS = { least: 0.98, throttledBelow: 0.005 };
const BY_TOKENS = { byTokens: true, least: 0.95, throttledBelow: 0.01 };

export function oneProcess(): AsyncGenerator<Figure> {
  return figures([
    { name: 'Request quota, one process on SQLite', ...BY_REQUESTS },
    { name: 'Token quota, one process on SQLite', ...BY_TOKENS },
    { name: 'No limits in the job, headers sent', limits: 'in headers', least: 0.95, throttledBelow: 0.01 },
    { name: 'No limits in the job, no headers', limits: 'hidden', least: 0.85, throttledBelow: 0.05 },
  ]);
}

export function fleets(): AsyncGenerator<Figure> {
  const sizes = [1, 8, 64].map((workers) => ({
    workers,
    label: `${workers} worker${workers > 1 ? 's' : ''} on DynamoDB`,
  }));
  return figures([
    ...sizes.map(({ workers, label }) => ({ name: `Request quota, ${label}`, workers, ...BY_REQUESTS })),
    ...sizes.map(({ workers, label }) => ({ name: `Token quota, ${label}`, workers, ...BY_TOKENS })),
  ]);
}

/** 200/s for 8 s, 100/s for 12 s, and then 200/s again. `timedRun` throws if a row fails. */
export async function* halving(): AsyncGenerator<Figure> {
  const rows = 8000;
  for (const rateHeaders of [true, false]) {
    const seconds = await withProvider({ ...LATENCY, rpm: 12_000, rateHeaders }, async (provider, folder) => {
      const changeQuota = async (): Promise<number> => {
        await setTimeout(8000);
        await provider.configure({ rpm: 6000 });
        await setTimeout(12_000);
        await provider.configure({ rpm: 12_000 });
        return Date.now();
      };
      const [restoredAt] = await Promise.all([
        changeQuota(),
        timedRun(prepareRun(folder, jobFor(provider), rows), rows),
      ]);
      const bill = await provider.bill();
      const recovered = bill.timeline.find(
        ({ at }) => at >= restoredAt && perSecond(bill, 'accepted', at, at + 3000) > 180,
      );
      return ((recovered?.at ?? Infinity) - restoredAt) / 1000;
    });
    yield {
      workload: `The quota halves and recovers, ${rateHeaders ? 'headers sent' : 'no headers'}`,
      result: `no row failed; above 90% after ${seconds.toFixed(1)} s`,
      target: '≤ 30 s',
      met: seconds <= 30,
    };
  }
}
