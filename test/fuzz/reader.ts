// Reads damaged inputs in a process of its own, which may hang or run out of memory. It announces each seed first.
import { readdirSync, readFileSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { InvalidInputError } from '../../src/errors.ts';
import { findSources } from '../../src/input/discover.ts';
import { readChunks } from '../../src/input/read.ts';
import { openChunk } from '../../src/parquet/index.ts';
import { cellJson } from '../../src/table/cell-text.ts';
import { mutate, randomOf } from './mutate.ts';

const MAX_CPU_MS = 3000;
const MAX_MEMORY_MB = 600;
/** What the engine says of a bug, and a user can do nothing with. */
const UNCLEAR =
  /\n|Cannot (read|convert|mix|destructure)|is not (a function|iterable)|outside .*bounds|Invalid .*length|call stack/;

const [corpus, first, end] = process.argv.slice(2);
const inputs = readdirSync(corpus)
  .filter((name) => name.includes(process.env.FUZZ_INPUTS ?? ''))
  .sort();
const contents = new Map(
  readdirSync(corpus, { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile())
    .map((entry) => join(entry.parentPath, entry.name))
    .map((path) => [`s3://corpus${path.slice(corpus.length).replaceAll('\\', '/')}`, readFileSync(path)]),
);
const touched = new Set();

const infoOf = (uri) =>
  contents.has(uri) ? { uri, size: contents.get(uri).length, etag: '', modifiedAt: 0 } : undefined;
const bytesOf = (uri) => touched.add(uri) && contents.get(uri);
const objects = {
  stat: async (uri) => infoOf(uri),
  get: async (uri) => (contents.has(uri) ? { bytes: bytesOf(uri) } : undefined),
  async *list(folder) {
    for (const uri of contents.keys()) if (uri.startsWith(`${folder}/`)) yield infoOf(uri);
  },
  async *read({ uri }, start, end) {
    if (start < 0 || start > end) throw new Error(`the store was asked for bytes ${start} to ${end}`);
    yield bytesOf(uri).subarray(start, end);
  },
};

/** As far as a run takes it: to the cells of each chunk. */
async function read(input) {
  const options = { input: {}, referenced: [], rowsPerChunk: () => 500, maxChunkBytes: 2 ** 24, warn() {} };
  for (const source of await findSources(objects, [`s3://corpus/${input}`])) {
    for await (const { bytes, columns } of readChunks(objects, source, options)) {
      cellJson(await (await openChunk(bytes)).rows(columns.map(({ name }) => name)));
    }
  }
}

const filesRead = new Map();
for (const input of inputs) {
  touched.clear();
  await read(input);
  filesRead.set(input, [...touched].sort());
}

const report = (message) => writeSync(1, `${JSON.stringify(message)}\n`);
for (let seed = Number(first); seed < Number(end); seed++) {
  const random = randomOf(seed);
  const input = inputs[seed % inputs.length];
  const uri = filesRead.get(input)[random(filesRead.get(input).length)];
  const original = contents.get(uri);
  report({ seed, uri });
  contents.set(uri, mutate(original, random));
  const start = process.cpuUsage();
  const error = await read(input).catch((error) => error);
  const { user, system } = process.cpuUsage(start);
  contents.set(uri, original);

  const megabytes = process.resourceUsage().maxRSS / 1024;
  if (megabytes > MAX_MEMORY_MB) throw new Error(`it took ${Math.round(megabytes)} MB`);
  if (user + system > MAX_CPU_MS * 1000) report({ problem: `it took ${Math.round((user + system) / 1000)} ms` });
  else if (!error) report({ outcome: 'read' });
  else if (error instanceof InvalidInputError && !UNCLEAR.test(error.message)) report({ outcome: 'refused' });
  else report({ problem: error.stack.slice(0, 600) });
}
