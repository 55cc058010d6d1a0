import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { encodeFooter, loadDecoder } from '../../src/parquet/encoding/hyparquet.ts';
import { query } from '../support/duckdb.ts';
import { scratchFolder } from '../support/scratch.ts';
import { copyThrough, expectSameTable } from './support.ts';

/**
 * No current tool writes the older layouts, so DuckDB writes `value` and its schema is then edited, in ways that leave
 * the pages as they are. `edits` has one entry for each element of the column's schema.
 */
async function relabelled(value, edits) {
  const path = join(scratchFolder(), 'in.parquet');
  await query(
    `COPY (SELECT CASE WHEN range <> 1 THEN ${value} END AS c FROM range(3)) TO '${path}' (DICTIONARY_SIZE_LIMIT 0)`,
  );
  const bytes = readFileSync(path);
  const metadata = (await loadDecoder()).footer(bytes);
  for (const [index, edit] of edits.entries()) Object.assign(metadata.schema[index + 1], edit);
  const pages = bytes.subarray(0, -8 - metadata.metadata_length);
  writeFileSync(path, Buffer.concat([pages, encodeFooter(metadata), Buffer.from('PAR1')]));
  return path;
}

const bare = { logical_type: undefined, converted_type: undefined };

test.each([
  ["Hive's bag", '[range, NULL]', [{}, { name: 'bag' }, { name: 'array_element' }]],
  ['a list of records in two levels', `map {range: 'a'}`, [{ ...bare, converted_type: 'LIST' }, bare]],
  ['a repeated group without a list', `map {range: 'a'}`, [bare, bare]],
  [
    'a map with other names',
    `map {range: 'a', 7: NULL}`,
    [{}, { name: 'map', converted_type: 'MAP_KEY_VALUE' }, { name: 'k' }, { name: 'v' }],
  ],
  ['a timestamp with only the older mark', `timestamp_ms '2020-01-01 01:02:03.004'`, [{ logical_type: undefined }]],
  ['a time with only the older mark', `time '01:02:03'`, [{ logical_type: undefined }]],
])('%s comes back the same', async (_, value, edits) => {
  const path = await relabelled(value, edits);
  await expectSameTable(await copyThrough([path], scratchFolder()), path);
});

test('a map that is marked on the wrong level is still a map', async () => {
  const path = await relabelled(`map {'k': range}`, [{ ...bare, converted_type: 'MAP_KEY_VALUE' }]);
  const rows = await query(`SELECT c['k']::int AS k FROM '${await copyThrough([path], scratchFolder())}'`);
  expect(rows).toEqual([{ k: 0 }, { k: null }, { k: 2 }]);
});

// DuckDB drops the record around the one field, against the specification.
test.each(['array', 'c_tuple'])('a list whose records are named %s keeps them', async (name) => {
  const path = await relabelled('[range::int]', [{}, { name }, { name: 'n' }]);
  expect((await query(`FROM '${await copyThrough([path], scratchFolder())}'`))[2]).toEqual({ c: [{ n: 2 }] });
});
