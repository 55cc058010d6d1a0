import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { Sqlite } from '../../src/stores/local/sqlite.ts';
import { readOutput } from '../support/duckdb.ts';
import { startCli, until, workbench } from '../support/runs.ts';
import { answerSql } from '../support/simulator.ts';

const FILES = 80;
const limits = { concurrency: 4 };

async function manyFiles() {
  const bench = await workbench(0, { latencyMs: 10 });
  for (let file = 0; file < FILES; file++) {
    const lines = [2 * file, 2 * file + 1].map((id) => `${id},message ${id}\n`);
    bench.write(`files/${100 + file}.csv`, `id,message\n${lines.join('')}`);
  }
  const workNotes = () => {
    const sqlite = new Sqlite(bench.state);
    const [count] = sqlite.first("SELECT count(*) FROM notes WHERE name LIKE 'work:%'");
    sqlite.close();
    return count;
  };
  return { ...bench, input: join(bench.folder, 'files'), workNotes };
}

async function interruptAfter(bench, rows, options = {}) {
  const stop = new AbortController();
  void until(() => bench.simulator.bill().billed >= rows).then(() => stop.abort());
  return bench.run({ limits }, { input: bench.input, signal: stop.signal, ...options });
}

async function expectEveryRow({ out }) {
  const found = await readOutput(out, `id::int AS id, response = ${answerSql('message')} AS matches`);
  expect(found.filter(({ matches }) => matches).map(({ id }) => id)).toHaveLength(2 * FILES);
  expect(new Set(found.map(({ id }) => id)).size).toBe(found.length);
}

test("small sources' work files outlast a kill in the state folder, and go when the run finishes", async () => {
  const bench = await manyFiles();
  const { input, out, state, simulator } = bench;
  const job = bench.write('job.json', JSON.stringify(bench.jobWith({ limits })));
  const { child, ended } = startCli(['run', input, '--job', job, '--out', out, '--state', state]);
  await until(() => simulator.bill().billed >= 100);
  child.kill('SIGKILL');
  await ended;
  expect(bench.workNotes()).toBeGreaterThan(FILES);
  expect(readdirSync(join(out, '_rowcall/work/sources')).length).toBeLessThan(FILES);

  expect(await bench.run({}, { input })).toMatchObject({ ok: 2 * FILES, cached: 0, calls: 2 * FILES });
  await expectEveryRow(bench);
  expect(simulator.bill().billed).toBeLessThanOrEqual(2 * FILES + limits.concurrency);
  expect(bench.workNotes()).toBe(0);
});

test('a run of many small sources can be resumed with another state folder', async () => {
  const bench = await manyFiles();
  const first = await interruptAfter(bench, 90);
  expect(first).toMatchObject({ status: 'interrupted', ok: bench.simulator.bill().billed });

  const state = join(bench.folder, 'other');
  const second = await interruptAfter(bench, first.ok + 15, { state });
  expect(second.ok).toBeGreaterThan(first.ok);
  expect(await bench.run({}, { input: bench.input, state })).toMatchObject({ status: 'finished', ok: 2 * FILES });
  await expectEveryRow(bench);
});

test('two runs of many small sources at once buy each row once', async () => {
  const bench = await manyFiles();
  const summaries = await Promise.all([1, 2].map(() => bench.run({}, { input: bench.input })));
  expect(summaries).toMatchObject([1, 2].map(() => ({ status: 'finished', ok: 2 * FILES })));
  await expectEveryRow(bench);
  expect(bench.simulator.bill().billed).toBe(2 * FILES);
});
