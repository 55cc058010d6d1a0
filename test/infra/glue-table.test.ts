import { expect, test } from 'vitest';
import { glueTable } from '../../functions/glue-table.ts';

const text = { kind: 'text' };

function tableOf(types, tableFormat = 'parquet') {
  const columns = Object.entries(types).map(([name, type]) => ({ name, type }));
  const { table, leftOut } = glueTable('My-Job', 's3://b/output/My-Job', { columns, results: [], tableFormat });
  const typeByName = Object.fromEntries(table.StorageDescriptor.Columns.map(({ Name, Type }) => [Name, Type]));
  return { table, leftOut, typeByName };
}

test('types become those of Hive, at any depth', () => {
  const { typeByName } = tableOf({
    id: { kind: 'integer', bits: 32, signed: false },
    price: { kind: 'decimal', precision: 9, scale: 2 },
    'Sent At': { kind: 'timestamp', unit: 'us', utc: true },
    tags: { kind: 'map', key: text, value: { kind: 'list', element: { kind: 'float32' } } },
    user: { kind: 'struct', fields: [{ name: 'Name', type: text }] },
  });
  expect(typeByName).toEqual({
    id: 'bigint',
    price: 'decimal(9,2)',
    'sent at': 'timestamp',
    tags: 'map<string,array<float>>',
    user: 'struct<name:string>',
  });
});

test('what Athena cannot take is left out, so that the rest can be queried', () => {
  const fields = ['ok', 'a:int,b'].map((name) => ({ name, type: text }));
  const { typeByName, leftOut } = tableOf({
    Name: text,
    NAME: text,
    'a,b': text,
    opens: { kind: 'list', element: { kind: 'time', unit: 'ms', utc: false } },
    odd: { kind: 'struct', fields },
  });
  expect(typeByName).toEqual({ name: 'string', odd: 'struct<ok:string>' });
  expect(leftOut).toEqual(['NAME', 'a,b', 'opens']);
});

test('a Delta output is declared as Athena documents it, with no columns that could differ from its log', () => {
  const { table, leftOut } = tableOf({ id: text, 'a,b': text }, 'delta');
  const path = 's3://b/output/My-Job/';
  expect(table.Parameters).toEqual({ EXTERNAL: 'TRUE', 'spark.sql.sources.provider': 'delta' });
  expect(table.StorageDescriptor).toEqual({
    Location: path,
    Columns: [{ Name: 'col', Type: 'array<string>' }],
    SerdeInfo: { Parameters: { path } },
  });
  expect(leftOut).toEqual([]);
});
