import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { startSimulator } from '../src/simulator/server.ts';
import { run } from '../src/steps/local/run.ts';
import type { Progress } from '../src/steps/progress.ts';
import { type Figure, percent } from './harness.ts';

/** Servers that answer `slots` calls at once and queue the rest: 320, 80 and 20 rows a second. */
const UNEQUAL_REPLICAS = [
  { slots: 32, latencyMs: 100 },
  { slots: 16, latencyMs: 200 },
  { slots: 8, latencyMs: 400 },
];
const SECONDS_OF_WORK = 30;

export async function* replicas(): AsyncGenerator<Figure> {
  const { steady, wholeRun } = await measureReplicas(UNEQUAL_REPLICAS);
  yield {
    workload: 'Replicas that serve 320, 80 and 20 rows/s',
    result: `${percent(steady)} of their sum in steady state, ${percent(wholeRun)} over the whole run`,
    target: '≥ 90%',
    met: steady >= 0.9,
  };
}

/**
 * The share of the replicas' summed capacity that a job with no limits reaches: in steady state, from the sixth second
 * to three seconds before the end, and over the whole run, with its start and the wait for its last calls.
 */
async function measureReplicas(replicas: typeof UNEQUAL_REPLICAS): Promise<{ steady: number; wholeRun: number }> {
  const capacity = replicas.reduce((sum, { slots, latencyMs }) => sum + (slots * 1000) / latencyMs, 0);
  const rows = Math.round(capacity * SECONDS_OF_WORK);
  const simulators = await Promise.all(replicas.map((settings) => startSimulator(settings)));
  const folder = await mkdtemp(join(tmpdir(), 'rowcall-bench-'));
  try {
    const input = join(folder, 'rows.csv');
    await writeFile(input, `text\n${Array.from({ length: rows }, (_, row) => `Question ${row}\n`).join('')}`);
    const job = { model: 'vllm/model', baseUrl: simulators.map(({ url }) => url), prompt: '{{text}}' };

    const startedAt = performance.now();
    const elapsed = (): number => (performance.now() - startedAt) / 1000;
    const samples: { seconds: number; done: number }[] = [];
    const onProgress = ({ done }: Progress): void => void samples.push({ seconds: elapsed(), done });
    const { ok } = await run({ job, input, out: join(folder, 'out'), state: join(folder, 'state'), onProgress });
    const total = elapsed();

    const from = samples.find(({ seconds }) => seconds >= 5);
    const to = samples.findLast(({ seconds }) => seconds <= total - 3);
    if (ok !== rows || !from || !to) throw new Error(`Only ${ok} of ${rows} rows were answered.`);
    return {
      steady: (to.done - from.done) / (to.seconds - from.seconds) / capacity,
      wholeRun: rows / total / capacity,
    };
  } finally {
    await Promise.all([...simulators.map((simulator) => simulator.close()), rm(folder, { recursive: true })]);
  }
}
