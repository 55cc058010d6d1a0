import { fork } from 'node:child_process';
import { mkdtemp, rm, symlink } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { build } from 'esbuild';
import { inlineReportScript } from '../../scripts/inline-report-script.ts';
import type { Scenarios } from './scenarios.ts';

export interface VirtualAws {
  play<Name extends keyof Scenarios>(name: Name, ...args: Parameters<Scenarios[Name]>): ReturnType<Scenarios[Name]>;
  close(): Promise<void>;
}

/**
 * Plays scenarios one at a time, in a process of their own. They are bundled because virtual time would run on while
 * an import waits for the disk.
 */
export async function openVirtualAws(): Promise<VirtualAws> {
  const folder = await mkdtemp(join(tmpdir(), 'rowcall-virtual-aws-'));
  const outfile = join(folder, 'scenarios.mjs');
  await symlink(join(import.meta.dirname, '../../node_modules'), join(folder, 'node_modules'), 'junction');
  await build({
    entryPoints: [join(import.meta.dirname, 'scenarios.ts')],
    outfile,
    bundle: true,
    platform: 'node',
    format: 'esm',
    target: 'node20',
    banner: {
      js: "import { createRequire as requireAt } from 'node:module'; const require = requireAt(import.meta.url);",
    },
    // These need native code, or are large and never called.
    external: ['esbuild', 'libsql', '*/bedrock-signer.ts', '*/aws/s3.ts'],
    logLevel: 'error',
    plugins: [inlineReportScript],
  });
  const execArgv = ['--max-semi-space-size=64', '--max-old-space-size=3000'];
  const child = fork(outfile, { execArgv, serialization: 'advanced' });
  const play = (name: string, ...args: unknown[]): Promise<unknown> =>
    new Promise((resolve, reject) => {
      child.removeAllListeners('exit').once('message', resolve);
      child.once('exit', () => reject(new Error(`The scenario ${name} failed.`)));
      child.send([name, args], (error) => error && reject(error));
    });
  return {
    play: play as VirtualAws['play'],
    close() {
      child.kill();
      return rm(folder, { recursive: true });
    },
  };
}
