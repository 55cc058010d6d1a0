import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { parse } from 'csv-parse/sync';
import { strFromU8, unzipSync } from 'fflate';
import { expect, test } from 'vitest';
import { exportOutput } from '../../src/export/export.ts';
import { writeXlsx } from '../../src/export/xlsx.ts';
import { rowcall } from '../input/cli.ts';
import { files, split } from '../input/support.ts';
import { query } from '../support/duckdb.ts';
import { csvOf, workbench } from '../support/runs.ts';

const schemaOf = (...names) => ({
  type: 'object',
  properties: Object.fromEntries(names.map((name) => [name, { type: name === 'score' ? 'integer' : 'string' }])),
  required: names,
});

async function exported(bench, name, warnings = []) {
  const file = join(bench.folder, name);
  await exportOutput(files, bench.out, file, (warning) => warnings.push(warning));
  return file;
}

test('every format has each row in input order, with the fields of its answer, its status and its error', async () => {
  const bench = await workbench(0);
  // The parts of the second file come first by name, and the first file has several.
  const input = [
    bench.write(
      'a/z.csv',
      csvOf(600, (row) => `message ${row % 3}`),
    ),
    bench.write('b/a.csv', 'id,message,late\n600,hi,x\n'),
  ];
  await bench.run({ schema: schemaOf('label', 'score'), where: 'message != "hi" || message > 1' }, { input });
  const expected =
    await query(`SELECT id, message, late, response.label, response.score::text AS score, response_status,
    response_error.kind || ': ' || response_error.message AS response_error FROM '${bench.out}/*.parquet' ORDER BY id::int`);
  expect(expected.at(-1).response_error).toMatch(/^bad_row: /);

  const asText = (rows) => rows.map((row) => Object.entries(row).map(([name, cell]) => `${name}=${cell ?? ''}`));
  const readers = {
    csv: (file) => parse(readFileSync(file), { columns: true, bom: true }),
    jsonl: (file) => query(`FROM '${file}'`),
    parquet: (file) => query(`FROM '${file}'`),
    xlsx: async (file) => (await split(file)).rows,
  };
  for (const [format, read] of Object.entries(readers)) {
    expect(asText(await read(await exported(bench, `all.${format}`))), format).toEqual(asText(expected));
  }
});

test('text stays text in a spreadsheet, and Parquet keeps its types', async () => {
  const bench = await workbench(0);
  const input = join(bench.folder, 'typed.parquet');
  await query(`COPY (SELECT '=1+1' AS message, '007' AS code, ' <a>&_x000D_' || chr(1) || chr(13) || '😀' AS odd,
    9007199254740993 AS id, 1.50::decimal(9, 2) AS price, true AS flag, date '2024-01-02' AS day) TO '${input}'`);
  await bench.run({ schema: schemaOf('code') }, { input });

  const xlsx = await exported(bench, 'a.xlsx');
  expect((await split(xlsx)).rows).toMatchObject([
    { message: '=1+1', code: '007', odd: ' <a>&_x000D_\x01\r😀', id: '9007199254740993', price: 1.5, flag: true },
  ]);
  expect(strFromU8(unzipSync(readFileSync(xlsx))['xl/worksheets/sheet1.xml'])).not.toContain('<f>');
  expect(readFileSync(await exported(bench, 'a.csv'), 'utf8')).toMatch(/,day,response_code,.*\n"'=1\+1",007,/);
  const parquet = await exported(bench, 'a.parquet');
  const describe = async (file) => (await query(`DESCRIBE FROM '${file}'`)).slice(0, 7);
  expect(await describe(parquet)).toEqual(await describe(input));
  expect(await query(`FROM '${input}' EXCEPT SELECT #1, #2, #3, #4, #5, #6, #7 FROM '${parquet}'`)).toEqual([]);
});

test('what a sheet cannot hold is refused, and so is a file that would do harm', async () => {
  const bench = await workbench(0);
  bench.write('rows.csv', `message,note\nhi,${'x'.repeat(40_000)}\n`);
  await bench.run();
  const before = readdirSync(bench.folder);
  await expect(exported(bench, 'a.xlsx')).rejects.toThrow(/Row 1 has 40,000 characters in "note".*\.csv/);
  await expect(writeXlsx({ columns: [], rowCount: 1_048_576 }).next()).rejects.toThrow(/at most 1,048,575/);
  await expect(exported(bench, 'rows.csv')).rejects.toThrow('is an input');
  await expect(exported(bench, 'out/all.parquet')).rejects.toThrow('each row twice');
  await expect(exported(bench, 'a.txt')).rejects.toThrow('must end in');
  expect(readdirSync(bench.folder)).toEqual(before);
});

test('run --out result.csv points to the command, which writes the file', { tags: ['slow'] }, async () => {
  const bench = await workbench(2);
  const [out, file] = ['result.csv', 'one.csv'].map((name) => join(bench.folder, name));
  expect((await bench.start({}, ['--out', out]).ended).stderr).toContain(`rowcall export ${out}`);
  expect(await rowcall('export', out, out)).toMatchObject({ status: 2, stderr: expect.stringMatching('is a folder') });
  expect(await rowcall('export', out, file)).toMatchObject({ status: 0, stderr: `Wrote 2 rows to ${file}.\n` });
});
