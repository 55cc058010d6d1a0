// The sound files that the fuzzer damages.
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { inflateRawSync } from 'node:zlib';
import { strToU8, unzipSync, zipSync } from 'fflate';
import { Cursor } from '../../src/avro/cursor.ts';
import { writeXlsx } from '../../src/export/xlsx.ts';
import { openChunk } from '../../src/parquet/index.ts';
import { save, split } from '../input/support.ts';
import { ARCHIVE, avroLong, sparkTable } from '../lake/support.ts';
import { query } from '../support/duckdb.ts';

const ROWS = `SELECT i AS id, 'text ' || i % 5 AS text, 'own ' || i AS own, i % 2 = 0 AS flag, (i / 7)::float AS size,
  (i * 1.25)::decimal(20, 2) AS price, '2024-01-01'::date + i::int AS day, '2024-01-01'::timestamp + to_hours(i) AS moment,
  '01:02:03'::time AS clock, if(i % 3 = 0, NULL, [i, NULL]) AS list, {'a': i::int, 'b': ['x']} AS struct, map {'k': i} AS map
  FROM range(40) t(i)`;
const PARQUET_OPTIONS = {
  plain: 'COMPRESSION uncompressed',
  v2: 'COMPRESSION uncompressed, PARQUET_VERSION v2',
  ...Object.fromEntries(
    ['snappy', 'gzip', 'zstd', 'lz4_raw', 'brotli'].map((codec) => [codec, `COMPRESSION ${codec}`]),
  ),
};
const TABLES = {
  v1: 4,
  positions: 6,
  vectors: 8,
  equality: 8,
  avro: 4,
  evolved: 14,
  delta_vectors: 4,
  delta_evolved: 11,
};
const TEXTS = {
  'quoted.csv': `Title\r\n\r\nid,text,n\r\n${'1,"a, ""b""\r\nc",2\r\n2,12" long,\r\n'.repeat(8)}`,
  'spark.csv': `id,text\n${'1,"said \\"no\\", twice"\n'.repeat(8)}`,
  'bare.tsv': `id\ttext\n${'1\t"open\n2\tsaid "no" twice\n'.repeat(8)}`,
  'escaped.csv': `id|text|n\n${'1|a\\|b\\\nc\\\\|\\N\n'.repeat(8)}`,
  'rows.jsonl': '{"id":1,"text":"a\\"b","list":[1.5,{"x":null}]}\n'.repeat(4),
};

export async function writeCorpus(folder: string): Promise<void> {
  const copies = Object.entries(PARQUET_OPTIONS).map(
    ([name, options]) => `COPY (${ROWS}) TO '${join(folder, name)}.parquet' (${options})`,
  );
  await query(copies.join(';'));
  save('ours.parquet', (await split(join(folder, 'plain.parquet'))).chunks[0].bytes, folder);
  for (const name of readdirSync(join(import.meta.dirname, '../lake/fixtures')).filter((each) =>
    each.endsWith('.avro'),
  )) {
    save(name, readFileSync(join(import.meta.dirname, '../lake/fixtures', name)), folder);
  }
  await writeTexts(folder);
  for (const [name, version] of Object.entries(TABLES)) sparkTable(name, version, join(folder, name));
  for (const [path, bytes] of Object.entries(ARCHIVE)) {
    if (path.endsWith('.avro') && path.split('/')[0] in TABLES) writeFileSync(join(folder, path), inflated(bytes));
  }
}

async function writeTexts(folder: string): Promise<void> {
  for (const [name, text] of Object.entries(TEXTS)) save(name, text, folder);
  for (const name of ['rows.csv.zst', 'rows.csv.bz2']) {
    save(name, readFileSync(join(import.meta.dirname, '../input/fixtures', name)), folder);
  }
  save('rows.zip', zipSync({ 'rows.csv': strToU8(TEXTS['quoted.csv']) }), folder);
  const [{ bytes, columns, rowCount }] = (await split(join(folder, 'rows.jsonl'))).chunks;
  const table = { columns: columns.map((from) => ({ ...from, from })), rowCount, pieces: [await openChunk(bytes)] };
  // Stored without compression, so that the damage reaches its XML.
  save('rows.xlsx', zipSync(unzipSync(await buffer(writeXlsx(table))), { level: 0 }), folder);
}

/** The same Avro file without compression, whose decoder would otherwise catch nearly all damage. */
function inflated(bytes: Uint8Array): Buffer {
  const file = Buffer.from(bytes);
  const marker = file.subarray(-16);
  const headerEnd = file.indexOf(marker) + 16;
  const parts = [Buffer.from(file.toString('latin1', 0, headerEnd).replace('\x0edeflate', '\x08null'), 'latin1')];
  for (const cursor = new Cursor(file.subarray(headerEnd)); !cursor.isDone; cursor.bytes(16)) {
    const [rowCount, block] = [cursor.int(), inflateRawSync(cursor.bytes())];
    parts.push(avroLong(rowCount), avroLong(block.length), block, marker);
  }
  return Buffer.concat(parts);
}
