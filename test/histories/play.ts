import { fork } from 'node:child_process';
import { mkdtemp, rm, symlink } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { build } from 'esbuild';
import { inlineReportScript } from '../../scripts/inline-report-script.ts';
import type { Failure } from './history.ts';
import type { Order, Result } from './player.ts';

const HISTORIES_IN_AN_ORDER = 100;
const STEPS = /\bsteps.split\b/;

interface Options {
  processes?: number;
  shrinks?: number;
  onProgress?(played: number, result: Result): void;
}

/** Plays histories in processes of their own, since a history replaces the clock and every source of chance. */
export async function playHistories(histories: Order['histories'], options: Options = {}): Promise<Result> {
  const { processes = 1, shrinks = 3, onProgress } = options;
  const folder = await mkdtemp(join(tmpdir(), 'rowcall-histories-'));
  const total: Result = { failures: [], counts: {}, cpuMs: 0 };
  let [taken, played] = [0, 0];

  async function keepBusy(player: string): Promise<void> {
    const child = fork(player, { execArgv: ['--max-semi-space-size=64'] });
    try {
      while (taken < histories.length) {
        const next = histories.slice(taken, taken + HISTORIES_IN_AN_ORDER);
        taken += next.length;
        const { failures, counts, cpuMs } = await new Promise<Result>((resolve, reject) => {
          child.removeAllListeners('exit').once('message', resolve);
          child.once('exit', () => reject(new Error(`A player died in the 100 from ${JSON.stringify(next[0])}.`)));
          child.send({ histories: next, shrinks: shrinks - total.failures.length } satisfies Order);
        });
        total.failures.push(...failures);
        total.cpuMs += cpuMs;
        for (const [event, times] of Object.entries(counts)) total.counts[event] = (total.counts[event] ?? 0) + times;
        played += next.length;
        onProgress?.(played, total);
      }
    } finally {
      child.kill();
    }
  }

  try {
    const player = await bundlePlayer(folder);
    await Promise.all(Array.from({ length: processes }, () => keepBusy(player)));
    return total;
  } finally {
    await rm(folder, { recursive: true });
  }
}

export function seedsFrom(first: number, count: number): number[] {
  return Array.from({ length: count }, (_, index) => first + index);
}

/** The history is printed as regressions.ts takes it. */
export function describeFailure({ seed, problem, history }: Failure): string {
  const steps = history.steps.map((step) => `    ${JSON.stringify(step)},\n`).join('');
  const title = seed === undefined ? problem : `Seed ${seed}: ${problem}`;
  return `${title}\n  start: ${JSON.stringify(history.start)},\n  steps: [\n${steps}  ],`;
}

/** In one file no import waits for the disk, so virtual time cannot run on while a module loads. */
async function bundlePlayer(folder: string): Promise<string> {
  const here = (path: string): string => join(import.meta.dirname, path);
  const outfile = join(folder, 'player.mjs');
  await symlink(here('../../node_modules'), join(folder, 'node_modules'), 'junction');
  await build({
    entryPoints: [here('player.ts')],
    outfile,
    bundle: true,
    platform: 'node',
    format: 'esm',
    target: 'node20',
    banner: {
      js: "import { createRequire as requireAt } from 'node:module'; const require = requireAt(import.meta.url);",
    },
    alias: { tinyglobby: here('world/glob.ts') },
    // These need native code, or are large and never called.
    external: ['esbuild', 'libsql', '*/bedrock-signer.ts', '*/aws/s3.ts'],
    logLevel: 'error',
    plugins: [
      inlineReportScript,
      {
        name: 'small chunks',
        setup: (bundler) =>
          bundler.onResolve({ filter: /\/input\/read\.ts$|^\.\/units\.ts$/ }, ({ importer }) =>
            STEPS.test(importer) ? { path: here('world/small-chunks.ts') } : undefined,
          ),
      },
    ],
  });
  return outfile;
}
