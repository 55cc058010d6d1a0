// Tables that Spark wrote once, with fixtures/make.py.
import { cpSync, readdirSync, readFileSync, renameSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { planUploads } from '../../src/aws/plan-uploads.ts';
import { files, save } from '../input/support.ts';
import { withBucketIn } from '../support/bucket-in-folder.ts';
import { scratchFolder } from '../support/scratch.ts';
import { expectRefusal, HISTORIES, idsOf, rowsOf, sparkTable, withoutNulls } from './support.ts';

const READABLE = Object.keys(HISTORIES).filter((name) => name !== 'orc');
const lastIds = (name) => HISTORIES[name].at(-1).rows.map(({ id }) => id);

test.each(READABLE)('each version of the table "%s" has the rows that Spark reads', async (name) => {
  const root = scratchFolder();
  for (const { version, rows } of HISTORIES[name]) {
    expect(withoutNulls(await rowsOf(sparkTable(name, version, root))), `version ${version}`).toEqual(rows);
  }
});

test.each([
  ['vectors', 7],
  ['avro', 4],
  ['equality', 8],
])('a split of "%s" goes on from its cursor, past deleted rows', async (name, version) => {
  const { rows } = HISTORIES[name].find((each) => each.version === version);
  expect(withoutNulls(await rowsOf(sparkTable(name, version), { resume: true }))).toEqual(rows);
});

test('a metadata file gives its own version', async () => {
  expect(await idsOf(join(sparkTable('v1'), 'metadata/v3.gz.metadata.json'))).toEqual([1, 4, 5, 6, 7, 8]);
});

test('a V2 checkpoint stands in for the commits before it', async () => {
  const root = sparkTable('delta_vectors', 4);
  for (const version of '0123') rmSync(join(root, `_delta_log/${version.padStart(20, '0')}.json`));
  expect(await idsOf(root)).toEqual([4, 5, 6, 7, 8]);
  rmSync(join(root, '_delta_log/_sidecars'), { recursive: true });
  await expectRefusal(root, 'which is missing');
});

test.each([
  ['vectors', 7, ''],
  ['equality', 8, ''],
  ['delta_vectors', 4, ''],
  ['positions', 3, 'metadata/v3.metadata.json'],
])('what is submitted of "%s" reads the same on S3', async (name, version, file) => {
  const input = join(sparkTable(name, file ? Infinity : version), file);
  const objects = withBucketIn(scratchFolder());
  const plan = await planUploads(files, [input], 's3://stack/input/job', '/elsewhere');
  for (const [uri, local] of plan.files) await objects.put(uri, readFileSync(local.uri));
  expect(plan.inputs).toEqual([`s3://stack/input/job/${name}/`]);
  const { rows } = HISTORIES[name].find((each) => each.version === version);
  expect(withoutNulls(await rowsOf(plan.inputs, { objects }))).toEqual(rows);
});

/** A table of eight rows in one file, with its metadata changed. */
function altered(change) {
  const root = sparkTable('vectors', 2);
  const file = join(root, 'metadata/v2.metadata.json');
  writeFileSync(file, change(readFileSync(file, 'utf8')));
  return root;
}

test.each([
  ['long', -7, -7],
  ['boolean', false, false],
  ['float', 1.1, 1.1],
  ['decimal(9, 2)', '-0.50', -0.5],
  ['date', '1969-12-31', '1969-12-31'],
  ['time', '22:31:08.123456', '22:31:08.123456'],
  ['timestamptz', '2017-11-16T22:31:08.123456+01:00', '2017-11-16T21:31:08.123456Z'],
  ['timestamp_ns', '2017-11-16T22:31:08.123456789', '2017-11-16T22:31:08.123456789'],
  ['uuid', 'f79c3e09-677c-4bbd-a479-3f349cb785e7', 'f79c3e09-677c-4bbd-a479-3f349cb785e7'],
  ['fixed[2]', '6869', 'hi'],
  [{ type: 'list', element: 'int' }, [1, null], [1, null]],
  [{ type: 'map', key: 'string', value: 'int' }, { keys: ['a'], values: [1] }, { a: 1 }],
  [{ type: 'struct', fields: [{ id: 10, name: 'x', type: 'int', 'initial-default': 3 }] }, {}, { x: 3 }],
])('older rows have the default of an added column of type %j', async (type, value, cell) => {
  const field = JSON.stringify({ id: 9, name: 'added', type, 'initial-default': value });
  const [first] = await rowsOf(altered((json) => json.replace('"fields":[{', `"fields":[${field},{`)));
  expect(first.added).toEqual(cell);
});

test('a snapshot of version 1 may name its manifests itself', async () => {
  // A commit's first manifest has the UUID of its manifest list.
  const list = /"manifest-list":"([^"]*)snap-\d+-1-([^"]*)\.avro"/;
  const root = altered((json) => json.replace(list, '"manifests":["$1$2-m0.avro"]'));
  expect(await idsOf(root)).toHaveLength(8);
});

describe('without a catalog', () => {
  const named = (number) => `metadata/0000${number}-${crypto.randomUUID()}.metadata.json`;

  test('two files of the highest number are refused, unless the hint names one', async () => {
    const root = sparkTable('avro', 3);
    const [failed, current] = [named(4), named(4)];
    cpSync(join(root, 'metadata/v2.metadata.json'), join(root, failed));
    cpSync(join(root, 'metadata/v3.metadata.json'), join(root, current));
    await expectRefusal(root, 'may be its current version');
    writeFileSync(join(root, 'metadata/version-hint.text'), current.slice('metadata/'.length));
    expect(await idsOf(root)).toEqual([1, 4, 5, 6, 7, 8]);
  });

  test('a table that was made again over a dropped one is refused', async () => {
    const root = sparkTable('avro');
    renameSync(join(sparkTable('vectors'), 'metadata/v1.metadata.json'), join(root, named(1)));
    await expectRefusal(root, 'may be its current version');
  });
});

describe('refuses', () => {
  test.each([
    ['of Iceberg version 4', (json) => json.replace(/"format-version":2/, '"format-version":4')],
    ["outside the table's location", (json) => json.replace(/"manifest-list":"/, '$&/elsewhere')],
    ["outside the table's location", (json) => json.replace('/metadata/snap', '/../metadata/snap')],
    ['lacks its current snapshot', (json) => json.replace(/"current-snapshot-id":\d+/, '"current-snapshot-id":7')],
    ['unknown type "future"', (json) => json.replace('"int"', '"future"')],
    ['v2.metadata.json is damaged', (json) => json.slice(0, 200)],
  ])('with "%s"', (reason, change) => expectRefusal(altered(change), reason));

  test('ORC files', () => expectRefusal(sparkTable('orc'), 'is ORC, not Parquet or Avro'));

  test('two versions of one table', () => {
    const root = sparkTable('vectors');
    return expectRefusal(
      [2, 3].map((n) => join(root, `metadata/v${n}.metadata.json`)),
      'are versions of one table',
    );
  });

  test.each([/^snap-/, /-m0\.avro$/])('a file %s that has lost its rows, and is still valid Avro', async (pattern) => {
    const root = sparkTable('vectors', 2);
    for (const name of readdirSync(join(root, 'metadata')).filter((name) => pattern.test(name))) {
      const bytes = readFileSync(join(root, 'metadata', name));
      truncateSync(join(root, 'metadata', name), bytes.indexOf(bytes.subarray(-16)) + 16);
    }
    await expectRefusal(root, 'is damaged');
  });

  test.each([
    ['vectors', 'data', '.puffin'],
    ['delta_vectors', '', '.bin'],
  ])('a changed bit in a deletion vector of "%s"', async (name, folder, extension) => {
    const root = sparkTable(name, name === 'vectors' ? 6 : 4);
    for (const file of readdirSync(join(root, folder)).filter((file) => file.endsWith(extension))) {
      const bytes = readFileSync(join(root, folder, file));
      bytes[36] ^= 1;
      save(file, bytes, join(root, folder));
    }
    await expectRefusal(root, 'fails its checksum');
  });
});

test('a folder may hold tables of both formats, beside plain files', async () => {
  const folder = scratchFolder();
  sparkTable('positions', Infinity, join(folder, 'db/a'));
  sparkTable('delta_vectors', Infinity, join(folder, 'db/b'));
  save('metadata/more.csv', 'id\n99\n', folder);
  const ids = [...lastIds('positions'), ...lastIds('delta_vectors'), 99];
  expect(await idsOf(folder)).toEqual(ids.sort((a, b) => a - b));
});
