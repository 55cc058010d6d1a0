import { cpSync, readdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { readManifest } from '../../src/output/manifest.ts';
import { describeType } from '../../src/table/column-type.ts';
import { lake } from '../delta/support.ts';
import { files, save } from '../input/support.ts';
import { query } from '../support/duckdb.ts';
import { HISTORIES, sparkTable } from './support.ts';

/** Without `union_by_name`, so that the parts have to agree on their columns. */
const read = (out, columns) => query(`SELECT ${columns} FROM '${out}/part-*.parquet' ORDER BY id`);

test.each([
  ['positions', { dedupe: false }],
  ['vectors', { dedupe: true }],
  ['delta_vectors', { dedupe: false }],
])(
  'the output follows "%s" from version to version, and buys each row once (%j)',
  { tags: ['slow'] },
  async (name, job) => {
    const { path, run } = await lake(job);
    const bought = new Set();
    for (const { version, rows } of HISTORIES[name]) {
      sparkTable(name, version, path('table'));
      const fresh = rows.filter(({ text }) => !bought.has(text) && bought.add(text));
      expect(await run('table'), `version ${version}`).toMatchObject({ rows: rows.length, calls: fresh.length });
      if (rows.length === 0) continue;
      expect(await read(path('out'), 'id::int AS id, text')).toEqual(rows.map(({ id, text }) => ({ id, text })));
    }
  },
);

test.each(['evolved', 'delta_evolved'])('the columns of the output are renamed and widened with "%s"', async (name) => {
  const { path, run } = await lake({ prompt: '{{id}}' });
  sparkTable(name, HISTORIES[name].at(-11).version, path('table'));
  await run('table');
  sparkTable(name, Infinity, path('table'));
  expect(await run('table')).toMatchObject({ calls: 0 });
  const { columns } = await readManifest(files, path('out'));
  expect(columns.map((column) => `${column.name} ${describeType(column.type)}`).slice(1, 6)).toEqual([
    'c text',
    'a text',
    'size float64',
    'price decimal(20, 2)',
    'info struct<z: int64, y: text>',
  ]);
  expect((await read(path('out'), 'c, a, info.z::int AS z'))[0]).toEqual({ c: 'a', a: 'b', z: 1 });
});

test("an output that also holds other files keeps a renamed column's old name for them", async () => {
  const { path, run } = await lake({ prompt: '{{id}}' });
  save('more.json', '{"part":"kept","id":null}', path(''));
  sparkTable('positions', 2, path('table'));
  await run(['table', 'more.json']);
  sparkTable('positions', Infinity, path('table'));
  await run('table');
  const { columns } = await readManifest(files, path('out'));
  expect(columns.map(({ name }) => name).sort()).toEqual(['id', 'parity', 'part', 'text']);
});

test('an older metadata file brings deleted rows back, and a moved table is not bought again', async () => {
  const { path, run } = await lake({ dedupe: false });
  sparkTable('positions', Infinity, path('table'));
  expect(await run('table/metadata/v2.metadata.json')).toMatchObject({ rows: 8, calls: 8 });
  expect(await run('table/metadata/v3.metadata.json')).toMatchObject({ rows: 6, calls: 0 });
  cpSync(path('table'), path('moved'), { recursive: true });
  rmSync(path('table'), { recursive: true });
  expect(await run('moved/metadata/v2.metadata.json')).toMatchObject({ rows: 8, calls: 0 });
  expect(await read(path('out'), 'id')).toHaveLength(8);
});

test('rows that Databricks overwrites leave the output, even if their file is gone by then', async () => {
  const { path, run } = await lake();
  const [first, second] = ['part-00000-tid-1-a-c000.csv', 'part-00000-tid-2-b-c000.csv'];
  save(first, 'id,text\n1,kept\n2,old\n', path('in'));
  save('_committed_1', JSON.stringify({ added: [first], removed: [] }), path('in'));
  await run('in');
  for (const name of readdirSync(path('in'))) rmSync(join(path('in'), name));
  save(second, 'id,text\n1,kept\n2,new\n', path('in'));
  save('_committed_2', JSON.stringify({ added: [second], removed: [first] }), path('in'));
  expect(await run('in')).toMatchObject({ calls: 1 });
  expect(await read(path('out'), 'text')).toEqual([{ text: 'kept' }, { text: 'new' }]);
});
