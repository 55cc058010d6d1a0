import { cpSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { logFile } from '../../src/delta/log.ts';
import { InvalidInputError } from '../../src/errors.ts';
import { findSources } from '../../src/input/discover.ts';
import { readChunks } from '../../src/input/read.ts';
import { FileStore } from '../../src/stores/local/files.ts';
import { cellText } from '../../src/table/cell-text.ts';
import { describeType } from '../../src/table/column-type.ts';
import { cellsOf } from '../parquet/support.ts';
import { runPython } from '../support/lake.ts';
import { scratchFolder } from '../support/scratch.ts';

const WRITE_TABLES = `
import datetime as dt, decimal, os, sys
import pyarrow as pa, pyarrow.parquet as pq
from deltalake import DeltaTable, write_deltalake as write
os.chdir(sys.argv[1])
def rows(*ids): return pa.table({'id': ids, 'part': ['odd' if id % 2 else 'even' for id in ids]})

write('changed', rows(1, 2, 3, 4), partition_by=['part'])
write('changed', rows(5, 6), mode='append')
DeltaTable('changed').delete('id = 3')
DeltaTable('changed').optimize.compact()
DeltaTable('changed').create_checkpoint()
DeltaTable('changed').update({'id': '20'}, predicate='id = 2')
write('changed', rows(7).append_column('late', [[{'tags': ['x']}]]), mode='append', schema_mode='merge')

keys = {
    'text': ['a/b c%20+é=', None], 'int': pa.array([-7, None], pa.int16()), 'long': [2**62, None], 'flag': [False, None],
    'double': [1.5, None], 'price': pa.array([decimal.Decimal('12.50'), None], pa.decimal128(20, 2)),
    'day': [dt.date(1969, 12, 31), None], 'local': [dt.datetime(2024, 1, 2, 3, 4, 5, 6), None],
    'instant': [dt.datetime(2024, 1, 2, 3, 4, 5, tzinfo=dt.timezone.utc), None],
}
write('typed', pa.table({**keys, 'id': [1, 2]}), partition_by=list(keys))

write('emptied', rows(1))
DeltaTable('emptied').delete()
write('plain', rows(1))

write('spark', pa.table({'at': [dt.datetime(1500, 1, 2, 3, 4, 5, 6, tzinfo=dt.timezone.utc)]}))
[file] = DeltaTable('spark').file_uris()
pq.write_table(pq.read_table(file), file, use_deprecated_int96_timestamps=True, store_schema=False)
write('vectors', rows(1), configuration={'delta.enableDeletionVectors': 'true'})
`;

const objects = new FileStore();
let tables;

beforeAll(async () => {
  tables = await mkdtemp(join(tmpdir(), 'rowcall-test-'));
  await runPython(WRITE_TABLES, tables);
});
afterAll(() => rm(tables, { recursive: true }));

function copyOf(name, to = scratchFolder()) {
  cpSync(join(tables, name), to, { recursive: true });
  return to;
}

async function read(input) {
  const options = { input: {}, referenced: [], rowsPerChunk: () => 100, maxChunkBytes: 1e6, warn() {} };
  const chunks = [];
  for (const source of await findSources(objects, [input])) {
    for await (const chunk of readChunks(objects, source, options)) chunks.push(chunk);
  }
  const rows = (await cellsOf(chunks)).sort((a, b) => a.id - b.id);
  return { rows, ids: rows.map((row) => Number(row.id)), columns: chunks.at(-1).columns };
}

const LIVE = [1, 4, 5, 6, 7, 20];

test('a table gives its live rows, in its latest schema', async () => {
  const { rows, ids } = await read(join(tables, 'changed'));
  expect(ids).toEqual(LIVE);
  expect(rows[0]).toEqual({ id: 1, part: 'odd', late: null });
  expect(rows[4]).toEqual({ id: 7, part: 'odd', late: { tags: ['x'] } });
});

test('a checkpoint stands in for the commits before it, if all its parts are there', async () => {
  const table = copyOf('changed');
  for (const version of [0, 1, 2]) rmSync(logFile(table, version));
  writeFileSync(logFile(table, 5, 'checkpoint.0000000001.0000000002.parquet'), 'still being written');
  expect((await read(table)).ids).toEqual(LIVE);

  const split = `
import sys, pyarrow.parquet as pq
whole = pq.read_table(sys.argv[1] + '.parquet')
for part, rows in [(1, whole.slice(0, 3)), (2, whole.slice(3))]: pq.write_table(rows, f'{sys.argv[1]}.{part:010}.{2:010}.parquet')`;
  await runPython(split, logFile(table, 3, 'checkpoint'));
  rmSync(logFile(table, 3, 'checkpoint.parquet'));
  expect((await read(table)).ids).toEqual(LIVE);
});

test('partition columns have the types of the schema', async () => {
  const { rows, columns } = await read(join(tables, 'typed'));
  expect(columns.map(({ name, type }) => [describeType(type), cellText(rows[0][name]), rows[1][name]])).toEqual([
    ['text', 'a/b c%20+é=', null],
    ['int16', '-7', null],
    ['int64', '4611686018427387904', null],
    ['boolean', 'false', null],
    ['float64', '1.5', null],
    ['decimal(20, 2)', '12.50', null],
    ['date', '1969-12-31', null],
    ['timestamp(us)', '2024-01-02T03:04:05.000006', null],
    ['timestamp(us, UTC)', '2024-01-02T03:04:05Z', null],
    ['int64', '1', 2],
  ]);
});

test('the log also decides for a partition of a table, and for a folder that holds one', async () => {
  expect((await read(join(tables, 'changed/part=odd'))).ids).toEqual([1, 5, 7]);
  const folder = scratchFolder();
  copyOf('changed', join(folder, 'table'));
  writeFileSync(join(folder, 'table.csv'), 'id\n99\n');
  expect((await read(folder)).ids).toEqual([...LIVE, 99]);
});

test('INT96, as Spark writes it, takes the type of the schema', async () => {
  expect((await read(join(tables, 'spark'))).rows).toEqual([{ at: '1500-01-02T03:04:05.000006Z' }]);
});

test('an emptied table has columns and no rows', async () => {
  expect(await read(join(tables, 'emptied'))).toMatchObject({ rows: [], columns: [{ name: 'id' }, { name: 'part' }] });
});

test('a table that has deletion vectors enabled, and none yet', async () => {
  expect((await read(join(tables, 'vectors'))).ids).toEqual([1]);
});

describe('refuses', () => {
  async function expectRefusal(input, reason) {
    const error = await read(input).catch((error) => error);
    expect(error).toBeInstanceOf(InvalidInputError);
    expect(error.message).toContain(reason);
  }

  /** The plain table, with a second commit that is made from the actions of its first. */
  function altered(change) {
    const table = copyOf('plain');
    const lines = readFileSync(logFile(table, 0), 'utf8').trim().split('\n');
    const action = change(Object.assign(...lines.map((line) => JSON.parse(line))));
    writeFileSync(logFile(table, 1), typeof action === 'string' ? action : JSON.stringify(action));
    return table;
  }

  test('a pattern, which would match removed files', () =>
    expectRefusal(join(tables, 'changed/*/*.parquet'), `Give its folder, ${join(tables, 'changed')}.`));

  test.each([
    [
      'column mapping by future',
      ({ metaData }) => ({ metaData: { ...metaData, configuration: { 'delta.columnMapping.mode': 'future' } } }),
    ],
    [
      'a deletion vector is incomplete',
      ({ add }) => ({ add: { ...add, deletionVector: { storageType: 'i', cardinality: 1 } } }),
    ],
    ['futureFeature', () => ({ protocol: { minReaderVersion: 3, readerFeatures: ['futureFeature'] } })],
    ['reader version 4', () => ({ protocol: { minReaderVersion: 4 } })],
    ['outside the table', ({ add }) => ({ add: { ...add, path: '%2E%2E/other.parquet' } })],
    ['outside the table', ({ add }) => ({ add: { ...add, path: 's3a://other/a.parquet' } })],
    ['gone.parquet, which is missing', ({ add }) => ({ add: { ...add, path: 'gone.parquet' } })],
    ['1.json is damaged', () => '{"add": {"pa'],
  ])('with "%s"', (reason, change) => expectRefusal(altered(change), reason));

  test('a log with a gap', async () => {
    const table = copyOf('changed');
    rmSync(logFile(table, 4));
    await expectRefusal(table, 'some commits are missing');
  });
});
