import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { readTypedChunks } from '../../src/input/typed-file.ts';
import { openChunk, writePart } from '../../src/parquet/index.ts';
import { FileStore } from '../../src/stores/local/files.ts';
import { mergeColumns } from '../../src/table/columns.ts';
import { query } from '../support/duckdb.ts';
import { runPython } from '../support/lake.ts';

export async function* chunksOf(path, { objects = new FileStore(), partition = {}, rows = 1000, ...options } = {}) {
  const defaults = { input: {}, referenced: [], rowsPerChunk: () => rows, maxChunkBytes: 2 ** 22, warn() {} };
  yield* readTypedChunks(objects, { object: await objects.stat(path), partition }, 'Parquet', {
    ...defaults,
    ...options,
  });
}

export async function split(path, options) {
  const chunks = [];
  for await (const chunk of chunksOf(path, options)) chunks.push(chunk);
  return chunks;
}

/** The rows as a prompt sees them. */
export async function cellsOf(chunks) {
  const rows = await Promise.all(chunks.map(async ({ bytes }) => (await openChunk(bytes)).rows()));
  return rows.flat();
}

/** Takes files the way of a run's rows, through chunks to parts, and returns the parts' glob. */
export async function copyThrough(paths, out, options) {
  const chunks = [];
  let columns = [];
  for (const path of paths) {
    chunks.push(...(await split(path, options)));
    columns = mergeColumns(columns, chunks.at(-1).columns, path);
  }
  mkdirSync(out, { recursive: true });
  for (const [index, { bytes }] of chunks.entries()) {
    const part = await writePart(await openChunk(bytes), JSON.parse(JSON.stringify(columns)), []);
    writeFileSync(join(out, `part-${String(index).padStart(5, '0')}.parquet`), part);
  }
  return join(out, 'part-*.parquet');
}

/** DuckDB finds the same names, types and values, in the same order. */
export async function expectSameTable(actual, expected) {
  const view = async (path) => ({
    columns: await query(`SELECT column_name, column_type FROM (DESCRIBE FROM '${path}')`),
    rows: await query(`SELECT the_row::text AS text FROM '${path}' AS the_row`),
  });
  expect(await view(actual), expected).toEqual(await view(expected));
}

const COMPARE = `
import glob, json, sys
import pyarrow as pa, pyarrow.parquet as pq

def relaxed(type):
    """Without what rowcall does not promise to keep: nullability, and the names of a list's inner fields."""
    if pa.types.is_map(type): return pa.map_(relaxed(type.key_type), relaxed(type.item_type))
    if pa.types.is_list(type): return pa.list_(relaxed(type.value_type))
    if pa.types.is_struct(type): return pa.struct([(field.name, relaxed(field.type)) for field in type])
    return type

def text(column):
    return column.combine_chunks().to_string(window=10**6, container_window=10**6, element_size_limit=10**6)

differences = []
for folder, original in json.loads(sys.argv[1]):
    actual = pa.concat_tables(pq.ParquetFile(part).read() for part in sorted(glob.glob(folder + '/part-*')))
    expected = pq.ParquetFile(original).read()
    if actual.column_names != expected.column_names: differences.append([original, actual.column_names])
    for name, ours, theirs in zip(expected.column_names, actual.columns, expected.columns):
        if relaxed(ours.type) != relaxed(theirs.type): differences.append([original, name, str(ours.type), str(theirs.type)])
        elif not ours.equals(theirs.cast(ours.type)) and text(ours) != text(theirs): differences.append([original, name])
print(json.dumps(differences))
`;

/** Where pyarrow finds a folder of parts to differ from a file. It sees units and zones, which DuckDB hides. */
export function arrowDifferences(pairs) {
  return runPython(COMPARE, JSON.stringify(pairs));
}
