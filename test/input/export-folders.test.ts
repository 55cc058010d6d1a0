import { join } from 'node:path';
import { expect, test } from 'vitest';
import { estimate } from '../../src/index.ts';
import { findJobSources } from '../../src/input/job-sources.ts';
import { resolveJob } from '../../src/job/resolve.ts';
import { query } from '../support/duckdb.ts';
import { workbench } from '../support/runs.ts';
import { scratchFolder } from '../support/scratch.ts';
import { files, save } from './support.ts';

const FOLDER = {
  '0000_part_00': '1|a',
  manifest: '{"entries": []}',
  venue_manifest: '{\n  "entries": []}',
  'q.csv.metadata': 'x',
  'ships/manifest.json': '{"cargo": "tea"}',
  'ships/A.CSV': 'a',
};

async function find(input, { named = '', asUpload = false } = {}) {
  const folder = scratchFolder();
  for (const [name, content] of Object.entries(FOLDER)) save(name, content, folder);
  const warnings = [];
  const job = resolveJob({ model: 'openai/gpt-4o-mini', prompt: '{{text}}', input });
  const finding = { job, objects: files, uploads: asUpload ? folder : undefined, warn: (text) => warnings.push(text) };
  const sources = await findJobSources(finding, [join(folder, named)]);
  const objects = sources.flatMap(({ object, listing }) => listing?.files ?? object);
  return { names: objects.map(({ uri }) => uri.slice(folder.length + 1)), warnings };
}

test("an export's sidecars are left out with a note, unless they are named", async () => {
  expect(await find({})).toEqual({
    names: ['0000_part_00', 'ships/A.CSV', 'ships/manifest.json'],
    warnings: [expect.stringContaining('and 2 more files are left out')],
  });
  expect((await find({}, { named: 'manifest' })).names).toEqual(['manifest']);
});

test.each([
  [{ include: '*.csv' }, ['ships/A.CSV']],
  [{ include: ['ships/', '!*.csv'] }, ['ships/manifest.json']],
  [{ include: '!ships/*' }, ['0000_part_00']],
  [{ include: 'manifest' }, ['manifest']],
  [{ include: '*.{csv,metadata}', format: 'files' }, ['q.csv.metadata', 'ships/A.CSV']],
])('%j reads %j', async (input, names) => {
  expect((await find(input)).names).toEqual(names);
});

test('input.include holds for an upload, and not for a file that is named', async () => {
  const named = '0000_part_00';
  expect((await find({ include: '*.csv' }, { named })).names).toEqual([named]);
  await expect(find({ include: '*.csv' }, { named, asUpload: true })).rejects.toThrow('matches input.include');
});

test("a JSON part without the job's key is read as nulls, if it belongs with a part that has it", async () => {
  const bench = await workbench(0);
  const input = join(bench.folder, 'parts');
  bench.write('parts/a.json', '{"id":1}\n{}\n');
  bench.write('parts/b.json', '{"id":3,"message":"hello"}\n');
  const keys = { prompt: 'Say: {{message}}' };
  expect(await estimate({ job: bench.jobWith(keys), input, state: bench.state })).toMatchObject({ rows: 3 });
  expect(await bench.run(keys, { input })).toMatchObject({ status: 'finished', rows: 3 });
  expect(await query(`SELECT message FROM '${bench.out}/*.parquet'`)).toEqual(
    [null, null, 'hello'].map((message) => ({ message })),
  );
  expect(await bench.run(keys, { input: bench.write('later.json', '{"id":4}') })).toMatchObject({ rows: 1 });
  await expect(bench.run({ prompt: '{{mesage}}' }, { input })).rejects.toThrow('no column "mesage"');
  await expect(bench.run(keys, { input: bench.write('other.json', '{"x":1}') })).rejects.toThrow('no column');
});

test.each([
  ['7::tinyint', '5000000000::bigint', 'BIGINT'],
  ['4000000000::uinteger', '(-1)::smallint', 'BIGINT'],
  ['4000000000::uinteger', '5000000000::ubigint', 'UBIGINT'],
  ['0.5::float', '0.1::double', 'DOUBLE'],
  ['[1::int]', '[5000000000]', 'BIGINT[]'],
])('files with %s and %s make a column of %s', async (first, second, type) => {
  const bench = await workbench(0);
  const input = ['a', 'b'].map((name) => join(bench.folder, `${name}.parquet`));
  const copies = [first, second].map((n, at) => `COPY (SELECT 'hi' AS message, ${n} AS n) TO '${input[at]}'`);
  await query(copies.join(';'));
  await bench.run({}, { input });
  expect(await query(`SELECT n::text AS n, typeof(n) AS type FROM '${bench.out}/*.parquet'`)).toEqual(
    await query(`SELECT unnest([${first}::${type}, ${second}::${type}])::text AS n, '${type}' AS type`),
  );
});
