// However the files of a table are reached, they are read through its log or refused.
import { readdirSync, rmSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { EnvironmentError } from '../../src/errors.ts';
import { TableFinder } from '../../src/input/tables/finder.ts';
import { writeParquet } from '../../src/parquet/index.ts';
import { save } from '../input/support.ts';
import { withBucketIn } from '../support/bucket-in-folder.ts';
import { scratchFolder } from '../support/scratch.ts';
import { expectRefusal, idsOf, sparkTable } from './support.ts';

const UUID = '0a1b2c3d-0000-4000-8000-123456789abc';
const PARQUET = await writeParquet([{ name: 'id', type: { kind: 'float64' }, values: [1] }], 1);

const filesIn = (folder, pattern) =>
  readdirSync(folder, { recursive: true })
    .filter((name) => pattern.test(name))
    .map((name) => join(folder, name));

function folderWith(contents, folder = scratchFolder()) {
  for (const [name, content] of Object.entries(contents)) save(name, content, folder);
  return folder;
}

describe.each(['on disk', 'on S3'])('%s', (place) => {
  function setUp() {
    const folder = scratchFolder();
    const uri = (path) => (place === 'on S3' ? path.replace(`${folder}/`, 's3://') : path);
    return { root: join(folder, 'lake/db/table'), uri, objects: withBucketIn(folder) };
  }
  const options = ({ objects }) => (place === 'on S3' ? { objects } : {});

  test("a part of an Iceberg table is refused, with the table's folder", async () => {
    const { root, uri, ...rest } = setUp();
    sparkTable('positions', Infinity, root);
    const parts = ['data', 'data/part=odd', 'metadata', ...(place === 'on disk' ? ['data/*/*', '**/*.parquet'] : [])];
    for (const input of [...parts.map((part) => join(root, part)), ...filesIn(root, /-m0.avro$|parquet$/)]) {
      await expectRefusal(
        uri(input),
        `an Iceberg table, whose log says which rows count. Give its folder, ${uri(root)}.`,
        options(rest),
      );
    }
  });

  test.each([
    ['a Hudi table', '.hoodie/hoodie.properties'],
    ['a Paimon table', 'snapshot/snapshot-1'],
    ['a Lance dataset', '_versions/1.manifest'],
  ])('%s is refused by name, from above and from inside', async (name, marker) => {
    const { root, uri, ...rest } = setUp();
    folderWith({ [marker]: '{}', '2024/01/a.parquet': PARQUET }, root);
    for (const input of ['..', '.', '2024/01', '2024/01/a.parquet']) {
      await expectRefusal(uri(join(root, input)), name, options(rest));
    }
  });

  test('of a Databricks folder, only the committed files that are not replaced count', async () => {
    const { root, uri, ...rest } = setUp();
    const part = (transaction, task) => `part-0000${task}-tid-${transaction}-${UUID}-1-1-c000.csv`;
    const ids = { [part(1, 0)]: 1, [part(2, 0)]: 2, [part(2, 1)]: 3, [part(3, 0)]: 4, [part(4, 0)]: 5, 'other.csv': 6 };
    const folder = folderWith(
      {
        ...Object.fromEntries(Object.entries(ids).map(([name, id]) => [name, `id\n${id}\n`])),
        _committed_1: JSON.stringify({ added: [part(1, 0)], removed: [] }),
        _started_2: '',
        _committed_2: JSON.stringify({ added: [part(2, 0)], removed: [part(1, 0)] }),
        _started_3: '',
      },
      join(root, 'day=1'),
    );
    expect(await idsOf(uri(root), options(rest))).toEqual([2, 5, 6]);
    expect(await idsOf(uri(join(folder, part(2, 0))), options(rest))).toEqual([2]);
    await expectRefusal(uri(join(folder, part(1, 0))), 'Databricks has replaced it', options(rest));
    if (place === 'on disk') await expectRefusal(join(root, '*/*.csv'), 'Databricks has replaced it');
    save('_committed_3', '{"added": [', folder);
    await expectRefusal(uri(root), '_committed_3, in which Databricks says', options(rest));
  });

  test("of a Spark stream's folder, only the files in its log count", async () => {
    const { root, uri, ...rest } = setUp();
    const part = (id) => `day=1/part-0000${id}-${UUID}.c000.json`;
    const batch = (...ids) => ['v1', ...ids.map((id) => JSON.stringify({ path: `s3a://old/${part(id)}` }))].join('\n');
    const parts = Object.fromEntries([1, 2, 3, 4].map((id) => [part(id), `{"id":${id}}`]));
    folderWith({ ...parts, '_spark_metadata/9.compact': batch(1, 2), '_spark_metadata/10': batch(4) }, root);
    for (const input of [root, join(root, 'day=1')]) expect(await idsOf(uri(input), options(rest))).toEqual([1, 2, 4]);
    await expectRefusal(uri(join(root, part(3))), 'a Spark stream has replaced it, or not committed it', options(rest));
  });
});

test.each([
  ['an Iceberg table', `data/day=1/00000-12-${UUID}-0-00001.parquet`],
  ['a Hudi table', `${UUID}-0_0-21-22_20240102030405678.parquet`],
  ['a DuckLake table', `main/t/ducklake-${UUID}.parquet`],
  ['a Hive ACID table', 'delta_0000002_0000002_0000/000000_0'],
])('a file of %s is known by its path where no log is in sight', async (name, path) => {
  const folder = folderWith({ [path]: PARQUET });
  for (const input of [folder, join(folder, path)]) await expectRefusal(input, `part of ${name}`);
});

test('folders that only resemble a log are read as they are', async () => {
  const folder = folderWith({ 'metadata/a.pdf.metadata.json': '{"id":2}', 'base_20240101/data/a.parquet': PARQUET });
  expect(await idsOf(folder)).toEqual([1, 2]);
  expect(await idsOf(join(folder, 'base_20240101/data'))).toEqual([1]);
});

test("a link to a table's data is refused too", async () => {
  const link = join(scratchFolder(), 'link');
  symlinkSync(join(sparkTable('vectors'), 'data'), link);
  for (const input of [link, `${link}/*`]) await expectRefusal(input, 'an Iceberg table');
});

test('a named file of a Delta table is read only if it is live and the log adds nothing to it', async () => {
  for (const file of filesIn(sparkTable('delta_vectors'), /^\w\w\/.*parquet$/))
    await expectRefusal(file, 'a Delta table');

  const schemaString = JSON.stringify({ type: 'struct', fields: [{ name: 'id', type: 'double' }] });
  const log = [
    { protocol: { minReaderVersion: 1 } },
    { metaData: { schemaString, partitionColumns: [] } },
    { add: { path: 'live.parquet' } },
  ];
  const folder = scratchFolder();
  folderWith(
    {
      '_delta_log/00000000000000000000.json': log.map((action) => JSON.stringify(action)).join('\n'),
      'live.parquet': PARQUET,
      'dead.parquet': PARQUET,
    },
    join(folder, 'stack/input/job'),
  );
  const objects = withBucketIn(folder);
  const [live, dead] = ['live', 'dead'].map((name) => `s3://stack/input/job/${name}.parquet`);
  expect(await idsOf(live, { objects })).toEqual([1]);
  await expectRefusal([live, dead], 'dead.parquet: it is part of a Delta table', { objects });
  const tables = new TableFinder(objects, { inbox: 's3://stack/input' });
  await expectRefusal(live, 'Give its folder, s3://stack/input/job.', { objects, tables });
});

test('each upload of an Iceberg table is refused, whether or not its metadata has arrived', async () => {
  const folder = scratchFolder();
  const root = sparkTable('v1', Infinity, join(folder, 'stack/input/job/table'));
  const objects = withBucketIn(folder);
  for (const _ of ['with metadata', 'without']) {
    const tables = new TableFinder(objects, { inbox: 's3://stack/input' });
    for (const file of filesIn(root, /\./)) {
      await expectRefusal(file.replace(`${folder}/`, 's3://'), 'part of an Iceberg table', { objects, tables });
    }
    rmSync(join(root, 'metadata'), { recursive: true, force: true });
  }
});

test('a prefix is read although those above it may not be listed', async () => {
  const bucket = withBucketIn(folderWith({ 'lake/mine/a.parquet': PARQUET }));
  const denied = new EnvironmentError('denied', { cause: Object.assign(new Error(), { name: 'AccessDenied' }) });
  async function* list(folder) {
    if (!folder.startsWith('s3://lake/mine')) throw denied;
    yield* bucket.list(folder);
  }
  expect(await idsOf('s3://lake/mine', { objects: { ...bucket, list } })).toEqual([1]);
});
