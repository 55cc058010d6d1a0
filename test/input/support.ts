import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { findSources } from '../../src/input/discover.ts';
import { readChunks } from '../../src/input/read.ts';
import { openChunk } from '../../src/parquet/index.ts';
import { FileStore } from '../../src/stores/local/files.ts';
import { describeType } from '../../src/table/column-type.ts';
import { scratchFolder } from '../support/scratch.ts';

export const files = new FileStore();

export function save(name, content, folder = scratchFolder()) {
  const path = join(folder, name);
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, content);
  return path;
}

/** Splits a file. With `resume`, every chunk comes from a fresh reader that is given only the cursor. */
export async function split(path, { resume = false, chunkRows = 1000, objects = files, ...settings } = {}) {
  const [source] = await findSources(objects, [path]);
  const warnings = [];
  const options = {
    input: {},
    referenced: [],
    rowsPerChunk: () => chunkRows,
    maxChunkBytes: 2 ** 24,
    warn: (message) => warnings.push(message),
    ...settings,
  };
  const chunks = [];
  for (let more = true; more; ) {
    more = false;
    const cursor = chunks.length > 0 ? JSON.parse(JSON.stringify(chunks.at(-1).cursor)) : undefined;
    for await (const chunk of readChunks(objects, source, { ...options, cursor })) {
      chunks.push(chunk);
      more = resume;
      if (resume) break;
    }
  }
  const columns = chunks.at(-1)?.columns ?? [];
  const names = columns.map(({ name }) => name);
  const rows = (await Promise.all(chunks.map(async ({ bytes }) => (await openChunk(bytes)).rows(names)))).flat();
  const types = Object.fromEntries(columns.map(({ name, type }) => [name, describeType(type)]));
  return { chunks, names, types, rows, cells: rows.map((row) => names.map((name) => row[name])), warnings };
}

export function read(name, content, options = {}) {
  return split(save(name, content), options);
}

/** The header and the rows, as a table. */
export async function table(content, options = {}, name = 'data.csv') {
  const { names, cells } = await read(name, content, options);
  return [names, ...cells];
}
