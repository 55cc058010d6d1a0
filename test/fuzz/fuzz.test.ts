// FUZZ_CASES and FUZZ_FIRST choose other seeds. FUZZ_INPUTS keeps to the inputs whose names hold that text.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { text } from 'node:stream/consumers';
import { build } from 'esbuild';
import { expect, test } from 'vitest';
import { PROJECT, scratchFolder } from '../support/scratch.ts';
import { writeCorpus } from './corpus.ts';

const FIRST = Number(process.env.FUZZ_FIRST ?? 0);
const CASES = Number(process.env.FUZZ_CASES ?? 400);
const HANG_MS = 30_000;

test('a damaged file or table is read or clearly refused', {
  tags: ['slow'],
  timeout: 0,
}, async () => {
  const folder = scratchFolder();
  const [corpus, reader] = [join(folder, 'corpus'), join(folder, 'reader.mjs')];
  mkdirSync(corpus);
  await writeCorpus(corpus);
  symlinkSync(join(PROJECT, 'node_modules'), join(folder, 'node_modules'), 'junction');
  const entryPoints = [join(import.meta.dirname, 'reader.ts')];
  await build({ entryPoints, outfile: reader, bundle: true, packages: 'external', platform: 'node', format: 'esm' });

  const counts = { read: 0, refused: 0 };
  const problems = [];
  for (let next = FIRST; next < FIRST + CASES && problems.length < 20; ) {
    const child = spawn(process.execPath, ['--max-old-space-size=400', reader, corpus, next, FIRST + CASES]);
    const [exit, errors] = [once(child, 'exit'), text(child.stderr)];
    const watchdog = setTimeout(() => child.kill('SIGKILL'), HANG_MS);
    let current;
    for await (const line of createInterface(child.stdout)) {
      const { seed, uri, outcome, problem } = JSON.parse(line);
      watchdog.refresh();
      if (uri) [current, next] = [`seed ${seed}, ${uri}`, seed + 1];
      if (outcome) counts[outcome]++;
      if (problem) problems.push(`${current}: ${problem}`);
    }
    clearTimeout(watchdog);
    const [status, signal] = await exit;
    if (!current) throw new Error(`The sound files could not be read: ${await errors}`);
    if (status !== 0)
      problems.push(`${current}: ${signal === 'SIGKILL' ? 'it hung' : /.*(error|ERROR).*:.*/i.exec(await errors)}`);
  }
  expect(problems).toEqual([]);
  // Otherwise the mutations miss the files, or never get past their first check.
  expect(Math.min(counts.read, counts.refused)).toBeGreaterThan(CASES / 10);
});
