import { readdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { query, readOutput } from '../support/duckdb.ts';
import { workbench } from '../support/runs.ts';

const ROWS = 300;
const REPEATS = 4000;
const rowOf = (prompt) => Number(prompt.split(' ')[1]);
/** About 50 KB, and out of order. Every seventh is short, so it stays in memory between those that do not. */
const answer = ({ prompt }) => ({
  text: `${prompt};`.repeat(rowOf(prompt) % 7 === 0 ? 1 : REPEATS),
  latencyMs: (rowOf(prompt) * 37) % 100,
});
const IS_RIGHT = `response = repeat(message || ';', if(id::int % 7 = 0, 1, ${REPEATS}))`;

async function expectWhole(out) {
  expect(await readOutput(out, `id::int AS id, ${IS_RIGHT} AS isRight`)).toEqual(
    Array.from({ length: ROWS }, (_, id) => ({ id, isRight: true })),
  );
}

test('replies that do not fit in memory reach their own rows, through a pause, a retry and a rerun', {
  tags: 'slow',
}, async () => {
  const stop = new AbortController();
  let refuses = true;
  const bench = await workbench(ROWS, {
    script(call) {
      if (rowOf(call.prompt) === 220) stop.abort();
      return refuses && rowOf(call.prompt) === 100 ? { ...answer(call), stop: 'length' } : answer(call);
    },
  });
  const keys = { limits: { concurrency: 16 } };
  const stopped = await bench.run(keys, { signal: stop.signal });
  expect(stopped.status).toBe('interrupted');
  expect((await readOutput(bench.out, `${IS_RIGHT} AS isRight`)).filter(({ isRight }) => isRight)).toHaveLength(
    stopped.ok,
  );

  expect(await bench.run(keys)).toMatchObject({ status: 'finished', ok: ROWS - 1, error: 1 });
  refuses = false;
  expect(await bench.run(keys, { retryFailed: true })).toMatchObject({ status: 'finished', ok: ROWS, calls: 1 });
  await expectWhole(bench.out);

  rmSync(bench.out, { recursive: true });
  expect(await bench.run(keys)).toMatchObject({ ok: ROWS, calls: 0 });
  await expectWhole(bench.out);
  const [{ groups }] = await query(
    `SELECT num_row_groups::int AS groups FROM parquet_file_metadata('${join(bench.out, bench.parts()[0])}')`,
  );
  expect(groups).toBeGreaterThan(2);
  expect(readdirSync(bench.out, { recursive: true }).filter((name) => name.endsWith('.spool'))).toEqual([]);
});
