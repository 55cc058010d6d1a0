import { createHash } from 'node:crypto';
import { existsSync, mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { logFile } from '../../src/delta/log.ts';
import { listParts } from '../../src/output/manifest.ts';
import { FileStore } from '../../src/stores/local/files.ts';
import { query, readOutput } from '../support/duckdb.ts';
import { newBucket } from '../support/emulators.ts';
import { LOCALSTACK_TIMEOUT_MS, sharedLocalStack } from '../support/localstack.ts';
import { lake } from './support.ts';

const answerTo = (text) => `synthetic ${createHash('md5').update(`About ${text}`).digest('hex').slice(0, 12)}`;
const textsOf = (rows) => rows.map((row) => row.text);

test('each source is one commit, a repeat adds none, and a replacement swaps its parts in one', async () => {
  const { path, run, python, commits } = await lake({ format: 'delta' });
  const many = Array.from({ length: 600 }, (_, row) => `row ${row}`);
  writeFileSync(path('a.csv'), `text\n${many.join('\n')}\n`);
  writeFileSync(path('b.csv'), 'text,my note\nb,007\n');
  await run(['a.csv', 'b.csv']);
  await run(['a.csv', 'b.csv']);
  writeFileSync(path('a.csv'), 'text,late\nnew,1\n');
  await run('a.csv');
  expect(commits()).toEqual(['protocol metaData txn add add', 'txn add', 'metaData txn remove remove add']);

  const [before, after] = await python(`show([rows('out', version=1), rows('out')])`);
  expect(before.map((row) => [row.text, row.response])).toEqual([...many, 'b'].map((text) => [text, answerTo(text)]));
  expect(after).toMatchObject([
    { text: 'new', late: '1', 'my note': null, response_status: 'ok', response_error: null },
    { text: 'b', late: null, 'my note': '007' },
  ]);
  expect(Math.abs(Date.parse(after[0].response_meta.answered_at) - Date.now())).toBeLessThan(3_600_000);
  expect(await listParts(new FileStore(), path('out'))).toHaveLength(2);
});

test('concurrent runs all land, and a checkpoint spares readers the commits before it', async () => {
  const { path, run, python, commits } = await lake({ format: 'delta' });
  const texts = [];
  for (const folder of ['a', 'b', 'c']) {
    mkdirSync(path(folder));
    for (let file = 10; file < 28; file++) {
      texts.push(folder + file);
      writeFileSync(path(`${folder}/${file}.csv`), `text,${folder}\n${folder}${file},1\n`);
    }
  }
  await Promise.all(['a', 'b', 'c', 'a'].map((folder) => run(folder)));
  expect(commits()).toHaveLength(texts.length);

  for (let version = 0; version < 50; version++) rmSync(logFile(path('out'), version));
  await run(['a', 'b', 'c']);
  expect(commits()).toHaveLength(texts.length - 50);
  expect(textsOf(await python(`show(rows('out'))`))).toEqual(texts);
});

test('a commit that a kill prevented is made by the next run, without a call', async () => {
  const { path, run, python } = await lake({ format: 'delta' });
  for (const text of ['old', 'new']) {
    writeFileSync(path('a.csv'), `text\n${text}\n`);
    await run('a.csv');
  }
  rmSync(logFile(path('out'), 1));
  expect(textsOf(await python(`show(rows('out'))`))).toEqual(['old']);
  expect(await run('a.csv')).toMatchObject({ status: 'finished', calls: 0 });
  expect(textsOf(await python(`show(rows('out'))`))).toEqual(['new']);
});

test('types that Delta lacks are converted exactly, with a warning', async () => {
  const { path, run, python, warnings } = await lake({ format: 'delta' });
  writeFileSync(path('a.csv'), 'text\nfirst\n');
  await run('a.csv');
  await python(`
pq.write_table(pa.table({
    'text': ['second'], 'u8': pa.array([255], pa.uint8()), 'u32': pa.array([2**32 - 1], pa.uint32()),
    'u64': pa.array([2**64 - 1], pa.uint64()), 'half': pa.array([1.5], pa.float16()), 'nothing': [None],
    'wide': pa.array([decimal.Decimal('9' * 50)], pa.decimal256(50, 0)), 'clock': [dt.time(1, 2, 3)],
    'id': pa.array([uuid.UUID(int=1).bytes], pa.uuid()), 'local': pa.array([-1000], pa.timestamp('ns')),
    'nested': pa.array([[('k', [{'at': 1}])]], pa.map_(pa.string(), pa.list_(pa.struct([('at', pa.timestamp('ms', 'Asia/Tokyo'))])))),
}), 'b.parquet')`);
  await run('b.parquet');
  expect((await python(`show(rows('out'))`))[1]).toMatchObject({
    u8: 255,
    u32: 2 ** 32 - 1,
    u64: '18446744073709551615',
    half: 1.5,
    nothing: null,
    wide: '9'.repeat(50),
    clock: '01:02:03',
    id: '00000000-0000-0000-0000-000000000001',
    local: '1969-12-31 23:59:59.999999',
    nested: [['k', [{ at: '1970-01-01 00:00:00.001000+00:00' }]]],
  });
  expect(warnings).toContain('Delta has no uint64, so column "u64" is written as decimal(20, 0).');
});

test.each([
  [`timestamp_ns '2024-01-01 00:00:00.000000001' AS at`, /"at" cannot go.*00:00:00.000000001 does not fit/],
  [`'POINT (1 2)'::geometry AS place`, /"place" cannot go into a Delta table/],
  ['1::variant AS v', /"v" cannot go into a Delta table/],
])('%s is refused before any call', async (column, message) => {
  const { path, run, simulator } = await lake({ format: 'delta' });
  const late = column.replace(/(.*) AS/, 'CASE WHEN range = 999 THEN $1 END AS');
  await query(`COPY (SELECT 'x' AS text, ${late} FROM range(1000)) TO '${path('a.parquet')}'`);
  await expect(run('a.parquet')).rejects.toThrow(message);
  expect(simulator.bill().requests).toBe(0);
});

test('names that differ only in case are refused', async () => {
  const { run, python } = await lake({ format: 'delta' });
  await python(`pq.write_table(pa.table({'text': ['x'], 'who': [{'id': 1, 'ID': 2}]}), 'a.parquet')`);
  await expect(run('a.parquet')).rejects.toThrow('Delta takes "id" and "ID" for one name');
});

test("someone else's table is never written to, even with --overwrite", async () => {
  const { path, run, python, commits } = await lake({ format: 'delta' });
  await python(`write('out', pa.table({'theirs': [1]}))`);
  writeFileSync(path('a.csv'), 'text\nx\n');
  await expect(run('a.csv', { overwrite: true })).rejects.toThrow('a Delta table that rowcall did not make');
  expect(commits()).toHaveLength(1);
});

test('an optimised output takes new sources, but needs --overwrite to replace one', async () => {
  const { path, run, python } = await lake({ format: 'delta' });
  const all = ['a.csv', 'b.csv', 'c.csv'];
  for (const name of all) writeFileSync(path(name), `text\n${name}\n`);
  await run(all.slice(0, 2));
  await python(`DeltaTable('out').optimize.compact()`);
  await run(all);
  writeFileSync(path('a.csv'), 'text\nchanged\n');
  await expect(run(all)).rejects.toThrow(/a\.csv have to be replaced, but another tool has rewritten them/);
  expect(await run(all, { overwrite: true })).toMatchObject({ calls: 1 });
  expect((await python(`show([rows('out', version=3), rows('out')])`)).map(textsOf)).toEqual([
    all,
    ['changed', 'b.csv', 'c.csv'],
  ]);
  await expect(run(all, { overwrite: true, job: { format: 'parquet' } })).rejects.toThrow('files of another tool');
});

test('--overwrite turns a Delta output into plain Parquet, without its earlier versions', async () => {
  const { path, run } = await lake({ format: 'delta' });
  for (const text of ['old', 'new']) {
    writeFileSync(path('a.csv'), `text\n${text}\n`);
    await run('a.csv');
  }
  await run('a.csv', { overwrite: true, job: { format: 'parquet' } });
  expect(existsSync(logFile(path('out'), 0))).toBe(false);
  expect(await readOutput(path('out'), 'text')).toEqual([{ text: 'new' }]);
});

test(
  'tables are read and written on S3, by two runs at once',
  async () => {
    const { uri } = await newBucket();
    const { run, python } = await lake({ format: 'delta' });
    const { env } = await sharedLocalStack();
    const s3 = JSON.stringify({ ...env, AWS_ALLOW_HTTP: 'true' });
    await python(`
for name in 'ab':
    table = pa.table({'text': [name + '1', name + '2'], 'city': ['São Paulo', '100% a+b']})
    write('${uri}/' + name, table, partition_by=['city'], storage_options=${s3})`);
    const runBoth = () =>
      Promise.all(['a', 'b'].map((name) => run([], { input: `${uri}/${name}`, out: `${uri}/out` })));
    await runBoth();
    await python(`DeltaTable('${uri}/a', storage_options=${s3}).delete("text = 'a1'")`);
    expect(await runBoth()).toMatchObject([{ calls: 0 }, { calls: 0 }]);
    const rows = await python(`show(rows('${uri}/out', storage_options=${s3}))`);
    expect(rows.map((row) => `${row.text} ${row.city}`).sort()).toEqual(['a2 100% a+b', 'b1 São Paulo', 'b2 100% a+b']);
  },
  LOCALSTACK_TIMEOUT_MS,
);
