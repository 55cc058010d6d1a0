import { once } from 'node:events';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { DuckDBInstance } from '@duckdb/node-api';
import { formatCount } from '../src/format.ts';
import { seededRandom } from '../src/simulator/provider/random.ts';
import { type Figure, jobFor, prepareRun, start, timed, withProvider } from './harness.ts';

const ROWS = 100_000;
const KILLS = 20;
const IN_FLIGHT = 256;
const SEED = 5;

/** Kills a run again and again under faults, lets it finish, and holds its output against the provider's bill. */
export async function* chaos(): AsyncGenerator<Figure> {
  yield* await withProvider({ faults: 0.1, latencyMs: 20, latencySigma: 0.5, seed: SEED }, async (provider, folder) => {
    const args = prepareRun(
      folder,
      jobFor(provider, { limits: { concurrency: IN_FLIGHT }, retry: { attempts: 10 } }),
      ROWS,
    );
    const random = seededRandom(SEED);
    const killPoints = Array.from({ length: KILLS }, () => random() * ROWS * 0.98).sort((a, b) => a - b);
    for (const billed of killPoints) {
      const child = start(process.execPath, args);
      const exit = once(child, 'exit');
      // The delay lets some kills fall into start-up and splitting too.
      await setTimeout(random() * 500);
      while (child.exitCode === null && (await provider.bill()).billed < billed) await setTimeout(50);
      child.kill('SIGKILL');
      const [status] = await exit;
      if (status !== null) throw new Error(`The run ended with ${status} before it could be killed.`);
    }
    await timed(process.execPath, args);

    const { billed, billedTwice, faults } = await provider.bill();
    const { rows, right } = await check(join(folder, 'out'));
    return [
      {
        workload: `Rows once, in order, beside their own answer, after ${KILLS} kills and ${formatCount(faults)} faults`,
        result: `${formatCount(right)} of ${formatCount(rows)}`,
        target: formatCount(ROWS),
        met: rows === ROWS && right === ROWS,
      },
      {
        workload: 'Calls billed beyond one for each row',
        result: `${formatCount(billed - ROWS)}, for ${formatCount(billedTwice)} rows`,
        target: `≤ ${formatCount(KILLS * IN_FLIGHT)} (${KILLS} × ${IN_FLIGHT} in flight)`,
        met: billed - ROWS <= KILLS * IN_FLIGHT,
      },
    ];
  });
}

async function check(out: string): Promise<{ rows: number; right: number }> {
  const connection = await (await DuckDBInstance.create()).connect();
  const result = await connection.runAndReadAll(
    `SELECT count(*), count(*) FILTER (id::int = position AND response = 'synthetic ' || left(md5(message), 12))
     FROM (SELECT *, row_number() OVER (ORDER BY filename, file_row_number) - 1 AS position
           FROM read_parquet($1, filename = true, file_row_number = true))`,
    [join(out, '*.parquet')],
  );
  connection.closeSync();
  const [rows, right] = result.getRows()[0] ?? [];
  return { rows: Number(rows), right: Number(right) };
}
