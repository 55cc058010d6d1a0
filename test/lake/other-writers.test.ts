// Each table is also read by an independent implementation, whose rows are the expected ones.
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { decodeVector } from '../../src/lake/deletion-vector.ts';
import { save } from '../input/support.ts';
import { runPython } from '../support/lake.ts';
import { outsideData, scratchFolder } from '../support/scratch.ts';
import { chunksOf, expectRefusal, rowsOf, runIceberg } from './support.ts';

const COMPARE_DELTA = `
import glob, json, sys, pyarrow as pa, pyarrow.parquet as pq
from deltalake import DeltaTable, QueryBuilder
def compare(name):
    theirs = pa.table(QueryBuilder().register('t', DeltaTable(f'{sys.argv[1]}/{name}')).execute('SELECT * FROM t').read_all())
    ours = [row for chunk in glob.glob(f'{sys.argv[2]}/{name}/*') for row in pq.read_table(chunk).to_pylist()]
    return [len(ours), sorted(ours, key=str) == sorted(theirs.to_pylist(), key=str)]
print(json.dumps({name: compare(name) for name in sys.argv[3:]}))
`;

const GOLDEN_ROWS = {
  'dv-partitioned-with-checkpoint': 35,
  'dv-with-columnmapping': 35,
  'log-replay-dv-key-cases': 47,
  'table-with-columnmapping-mode-id': 6,
  'table-with-columnmapping-mode-name': 6,
  'v2-checkpoint-json': 10,
  'v2-checkpoint-parquet': 10,
};

test("the Delta project's golden tables have the rows that deltalake reads", { tags: ['slow'] }, async (context) => {
  const [golden, ours] = [outsideData(context, 'delta'), scratchFolder()];
  for (const name of Object.keys(GOLDEN_ROWS)) {
    for (const [at, { bytes }] of (await chunksOf(join(golden, name))).entries()) save(`${name}/${at}`, bytes, ours);
  }
  expect(await runPython(COMPARE_DELTA, golden, ours, ...Object.keys(GOLDEN_ROWS))).toEqual(
    Object.fromEntries(Object.entries(GOLDEN_ROWS).map(([name, rows]) => [name, [rows, true]])),
  );
});

test('the golden table of widened types, which deltalake refuses, has its older row in the new types', async (context) => {
  const rows = await rowsOf(join(outsideData(context, 'delta'), 'type-widening'));
  expect(rows).toHaveLength(2);
  expect(rows.find((row) => row.byte_long === 1)).toMatchObject({
    float_double: Math.fround(3.4),
    int_double: 7,
    decimal_decimal_greater_scale: 67.89,
    long_decimal: 4,
    date_timestamp_ntz: '2024-09-09T00:00:00',
  });
});

const WRITE_ICEBERG = `
import datetime as dt, decimal, json, os, uuid, pyarrow as pa, pyarrow.parquet as pq
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.transforms import BucketTransform
from pyiceberg.types import LongType, StringType
catalog = SqlCatalog('test', uri='sqlite://', warehouse=f'file://{os.getcwd()}')
catalog.create_namespace('db')
def rows(*ids):
    return pa.table({'id': pa.array(ids, pa.int32()), 'text': [f'text {id}' for id in ids], 'part': pa.array([['a b/é', None][id % 2] for id in ids], pa.string())})
versions = []
def note(table): versions.append([table.metadata_location[len('file://'):], table.scan().to_arrow().sort_by('id').to_pylist()])

for version in '12':
    table = catalog.create_table(f'db.v{version}', rows(1).schema, properties={'format-version': version})
    note(table)
    with table.update_spec() as spec: spec.add_identity('part')
    table.append(rows(1, 2, 3, 4)); note(table)
    table.delete('id = 2'); note(table)
    with table.update_spec() as spec: spec.add_field('id', BucketTransform(2), 'bucket')
    table.append(rows(5, 6)); note(table)
    with table.update_schema() as schema: schema.rename_column('text', 'body').update_column('id', LongType())
    with table.update_schema() as schema: schema.add_column('text', StringType())
    note(table)
    first = table.snapshots()[0].snapshot_id
    table.delete(); note(table)
    table.manage_snapshots().set_current_snapshot(first).commit(); note(table)

table = catalog.create_table('db.imported', rows(1).schema)
pq.write_table(rows(1, 2), 'db/imported/old.parquet')
table.add_files([os.path.abspath('db/imported/old.parquet')])
with table.update_schema() as schema: schema.rename_column('text', 'body')
note(table)

table = catalog.create_table('db.outside', rows(1).schema)
pq.write_table(rows(1), 'elsewhere.parquet')
table.add_files([os.path.abspath('elsewhere.parquet')])

typed = pa.table({
    'uuid': pa.array([uuid.UUID(int=1).bytes], pa.uuid()), 'fixed': pa.array([b'ab'], pa.binary(2)), 'clock': [dt.time(1, 2, 3)],
    'day': [dt.date(1969, 12, 31)], 'local': [dt.datetime(2024, 1, 2, 3, 4, 5, 6)], 'price': [decimal.Decimal('-1.25')],
    'instant': [dt.datetime(2024, 1, 2, tzinfo=dt.timezone.utc)], 'flag': [True], 'size': [0.5], 'long': [7]})
table = catalog.create_table('db.typed', typed.schema)
with table.update_spec() as spec:
    for name in ['clock', 'day', 'local', 'price', 'instant', 'flag', 'size', 'long']: spec.add_identity(name)
table.append(typed)
print(json.dumps(versions))
`;

test('tables that pyiceberg writes have the rows that it reads', { tags: ['slow'] }, async () => {
  const folder = scratchFolder();
  const versions = await runIceberg(WRITE_ICEBERG, folder);
  expect(versions).toHaveLength(15);
  for (const [metadataFile, rows] of versions) expect(await rowsOf(metadataFile), metadataFile).toEqual(rows);
  expect(await rowsOf(join(folder, 'db/v2'))).toEqual(versions[13][1]);
  await expectRefusal(join(folder, 'db/outside'), "outside the table's location");
  expect(await rowsOf(join(folder, 'db/typed'))).toMatchObject([
    {
      uuid: '00000000-0000-0000-0000-000000000001',
      clock: '01:02:03',
      day: '1969-12-31',
      local: '2024-01-02T03:04:05.000006',
      price: -1.25,
      instant: '2024-01-02T00:00:00Z',
    },
  ]);
});

const WRITE_BITMAPS = `
import json, random
from pyroaring import BitMap64
random.seed(1)
sparse, dense = random.sample(range(400_000), 300), random.sample(range(65_536, 131_072), 20_000)
def written(*parts):
    bitmap = BitMap64([position for part in parts for position in part])
    bitmap.run_optimize()
    return [bitmap.serialize().hex(), list(bitmap)]
runs = range(5, 9000)
print(json.dumps([written(), written(sparse), written(dense), written(runs), written(sparse, dense, runs, [2**32 + 1])]))
`;

test('a deletion vector holds the positions that pyroaring put in it', { tags: ['slow'] }, async () => {
  for (const [hex, positions] of await runIceberg(WRITE_BITMAPS, scratchFolder())) {
    const has = decodeVector(Buffer.from(`d1d33964${hex}`, 'hex'), positions.length);
    expect([...Array(400_000).keys(), 2 ** 32, 2 ** 32 + 1].filter(has)).toEqual(positions);
  }
});
