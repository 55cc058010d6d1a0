import { join } from 'node:path';
import { strToU8, zipSync } from 'fflate';
import { expect, onTestFinished, test } from 'vitest';
import { Database } from '../../src/sql/database.ts';
import { openFiles } from '../../src/sql/files.ts';
import { save } from '../input/support.ts';
import { sparkTable } from '../lake/support.ts';
import { scratchFolder } from '../support/scratch.ts';

/** `named` is a query that only tells the reader about a job. */
async function ask(sql, named = sql) {
  const database = await Database.open();
  onTestFinished(database.close);
  await database.run('SET autoinstall_known_extensions = false');
  const warnings = [];
  await openFiles(database, named, (warning) => warnings.push(warning));
  return { rows: (await database.run(sql)).getRowsJson(), warnings };
}

const CLEAN = 'id,text\n1,"café,\r\nnoir"\n2,tea\n';

test.each([
  ['clean.csv', CLEAN],
  ['mixed.csv', 'id,text\r\n1,"café,\r\nnoir"\n2,tea\r'],
  ["it's.csv", Buffer.from(`Menu\n\n${CLEAN},\n`, 'latin1')],
  ['wide.txt', Buffer.from(`\ufeff${CLEAN}`, 'utf16le')],
  ['a.zip', zipSync({ 'a.jsonl': strToU8('{"id":1,"text":"café,\\r\\nnoir"}\n{"id":2,"text":"tea"}') })],
])('%s gives the rows that a run reads, with numbers as numbers', async (name, content) => {
  const path = save(name, content).replaceAll("'", "''");
  const job = save('job.yaml', 'model: vllm/m\nprompt: "{{text}}"');
  const { rows } = await ask(
    `SELECT (id + 1)::int, text FROM '${path}'`,
    `SELECT ai_query('${job}', t) FROM '${path}' t`,
  );
  expect(rows).toEqual([
    [2, 'café,\r\nnoir'],
    [3, 'tea'],
  ]);
});

test("a job's input settings apply", async () => {
  const path = save('a.tsv', 'id\ttext\n1\t"no\n2\t15"\n');
  const job = save('job.yaml', 'model: vllm/m\nprompt: "{{text}}"\ninput: { quotes: none }');
  expect((await ask(`FROM '${path}'`)).warnings).toEqual([expect.stringContaining('input.quotes')]);
  expect((await ask(`FROM '${path}'`, `SELECT ai_query('${job}', t) FROM '${path}' t`)).rows).toHaveLength(2);
});

test('DuckDB keeps the files that it reads well, and its own names', async () => {
  const path = save('bare.csv', '1,2\n3,4\n');
  expect((await ask(`WITH test AS (FROM '${path}') SELECT sum(column1)::int FROM test`)).rows).toEqual([[6]]);
});

test.each([
  ['positions', 6],
  ['delta_vectors', 4],
])('the table %s is read through its log', async (name, version) => {
  const folder = join(scratchFolder(), name);
  sparkTable(name, version, folder);
  const [[live, stored]] = (
    await ask(`SELECT count(*)::int, (SELECT count(*)::int FROM read_parquet('${folder}/**/*.parquet', union_by_name = true))
      FROM '${folder}'`)
  ).rows;
  expect(live).toBeGreaterThan(0);
  expect(live).toBeLessThan(stored);
  await expect(ask(`FROM '${folder}/**/*.parquet'`)).rejects.toThrow(`Give its folder, ${folder}.`);
});
