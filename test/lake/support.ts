import { execFile } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { unzipSync } from 'fflate';
import { expect } from 'vitest';
import { InvalidInputError } from '../../src/errors.ts';
import { findSources } from '../../src/input/discover.ts';
import { readChunks } from '../../src/input/read.ts';
import { openChunk } from '../../src/parquet/index.ts';
import { cellJson } from '../../src/table/cell-text.ts';
import { files, save } from '../input/support.ts';
import { pythonWith } from '../support/python.ts';
import { needs } from '../support/quick.ts';
import { scratchFolder } from '../support/scratch.ts';

export const ARCHIVE = unzipSync(readFileSync(join(import.meta.dirname, 'fixtures/spark.zip')));

/** By table: each of its versions, with the rows that Spark read from it. */
export const HISTORIES = JSON.parse(Buffer.from(ARCHIVE['expected.json']).toString());

/** Puts one of Spark's tables in a folder, as it was at a version. The files of later ones are there, uncommitted. */
export function sparkTable(name, version = Infinity, root = join(scratchFolder(), name)) {
  for (const [path, bytes] of Object.entries(ARCHIVE)) {
    const inner = path.slice(name.length + 1);
    const [, number = -1] = /^(?:metadata\/v|_delta_log\/)(\d+)\./.exec(inner) ?? [];
    if (path.startsWith(`${name}/`) && Number(number) <= version && !existsSync(join(root, inner)))
      save(inner, bytes, root);
  }
  return root;
}

/** With `resume`, each row comes from a reader that has only a cursor. */
export async function chunksOf(input, { objects = files, resume = false, tables } = {}) {
  const chunks = [];
  const options = { input: {}, referenced: [], rowsPerChunk: () => (resume ? 1 : 500), maxChunkBytes: 1e7, warn() {} };
  for (const source of await findSources(objects, [input].flat(), undefined, tables)) {
    for (let cursor, more = true; more; ) {
      more = false;
      for await (const chunk of readChunks(objects, source, { ...options, cursor })) {
        chunks.push(chunk);
        [cursor, more] = [JSON.parse(JSON.stringify(chunk.cursor)), resume];
        if (resume) break;
      }
    }
  }
  return chunks;
}

/** The rows of some inputs as plain JSON, by id. */
export async function rowsOf(input, options) {
  const rows = [];
  for (const { bytes, columns } of await chunksOf(input, options)) {
    const cells = await (await openChunk(bytes)).rows(columns.map(({ name }) => name));
    rows.push(...cells.map((row) => JSON.parse(cellJson(row))));
  }
  return rows.sort((a, b) => a.id - b.id);
}

export async function idsOf(input, options) {
  return (await rowsOf(input, options)).map(({ id }) => Number(id));
}

export async function expectRefusal(input, reason, options) {
  const error = await rowsOf(input, options).catch((error) => error);
  expect(error).toBeInstanceOf(InvalidInputError);
  expect(error.message).toContain(reason);
}

/** Spark leaves nulls out of its JSON. */
export function withoutNulls(rows) {
  return JSON.parse(JSON.stringify(rows, (_, value) => value ?? undefined));
}

/** Runs Python with pyiceberg and pyroaring in a folder. Returns what it prints, as JSON. */
export async function runIceberg(script, folder) {
  needs('Python');
  const pins = ['pyiceberg[sql-sqlite,pyiceberg-core]==0.12.0', 'pyarrow==26.0.1', 'pyroaring==1.2.0'];
  const python = await pythonWith('iceberg', [pins]);
  return JSON.parse((await promisify(execFile)(python, ['-c', script], { cwd: folder })).stdout || 'null');
}

/** A number that is not negative, as Avro writes it. */
export function avroLong(value) {
  const bytes = [];
  for (let rest = value * 2; rest > 0 || bytes.length === 0; rest = Math.floor(rest / 128)) {
    bytes.push((rest % 128) + (rest >= 128 ? 128 : 0));
  }
  return Buffer.from(bytes);
}
