import { execFileSync } from 'node:child_process';
import { existsSync, mkdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join, resolve } from 'node:path';
import { parse } from 'csv-parse/sync';
import envPaths from 'env-paths';

const DATA = process.env.BANKING77 ?? resolve(import.meta.dirname, '../../../shared/data/banking77');
/** The model and its runtime take several hundred megabytes, so they are kept out of the checkout. */
const CACHE = join(envPaths('rowcall-bench', { suffix: '' }).cache, 'minilm');
const RUNTIME = '@huggingface/transformers';
const DIMENSIONS = 384;
const TEXTS_AT_ONCE = 64;

export interface Query {
  text: string;
  intent: string;
  vector: Float32Array;
}

/** All 13,083 queries of BANKING77, in the files' order, which is by intent, with their all-MiniLM-L6-v2 embeddings. */
export async function readBanking77(): Promise<Query[]> {
  if (!existsSync(join(DATA, 'train.csv'))) {
    throw new Error(`Put train.csv and test.csv of BANKING77 in ${DATA}, or name their folder in BANKING77.`);
  }
  const rows = ['train.csv', 'test.csv'].flatMap((name) =>
    parse<{ text: string; category: string }>(readFileSync(join(DATA, name)), { columns: true }),
  );
  const file = join(CACHE, `banking77-${rows.length}.float32`);
  if (!existsSync(file)) {
    const vectors = await embed(rows.map(({ text }) => text));
    writeFileSync(`${file}.part`, vectors);
    renameSync(`${file}.part`, file);
  }
  const vectors = new Float32Array(new Uint8Array(readFileSync(file)).buffer);
  return rows.map(({ text, category }, row) => ({
    text,
    intent: category,
    vector: vectors.subarray(row * DIMENSIONS, (row + 1) * DIMENSIONS),
  }));
}

async function embed(texts: string[]): Promise<Float32Array> {
  mkdirSync(CACHE, { recursive: true });
  if (!existsSync(join(CACHE, 'node_modules', RUNTIME))) {
    // The only install script fetches libraries for a GPU.
    execFileSync('npm', ['install', '--prefix', CACHE, '--ignore-scripts', `${RUNTIME}@4`], { stdio: 'ignore' });
  }
  const { pipeline } = createRequire(join(CACHE, 'index.js'))(RUNTIME);
  const model = await pipeline('feature-extraction', 'Xenova/all-MiniLM-L6-v2', {
    dtype: 'fp32',
    cache_dir: join(CACHE, 'models'),
    session_options: { intraOpNumThreads: 1 },
  });

  const vectors = new Float32Array(texts.length * DIMENSIONS);
  // Texts of like length need little padding.
  const byLength = [...texts.entries()].sort(([, a], [, b]) => a.length - b.length);
  for (let start = 0; start < texts.length; start += TEXTS_AT_ONCE) {
    const group = byLength.slice(start, start + TEXTS_AT_ONCE);
    const { data } = await model(
      group.map(([, text]) => text),
      { pooling: 'mean', normalize: true },
    );
    for (const [index, [row]] of group.entries())
      vectors.set(data.subarray(index * DIMENSIONS, (index + 1) * DIMENSIONS), row * DIMENSIONS);
  }
  return vectors;
}
