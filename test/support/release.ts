import { execFile } from 'node:child_process';
import { existsSync, mkdirSync, mkdtempSync, renameSync, rmSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import envPaths from 'env-paths';
import { PROJECT } from './scratch.ts';

const run = promisify(execFile);
const COMMITS = { '0.1.0': '4fcbedd' };

/** A folder that holds an earlier release, built from its commit. Skips the test in a clone without that commit. */
export async function builtRelease(context, version) {
  const commit = COMMITS[version];
  const home = envPaths('rowcall-tools', { suffix: '' }).cache;
  const folder = join(home, `release-${commit}`);
  if (existsSync(join(folder, 'node_modules/undici'))) return folder;

  const isKnown = await run('git', ['cat-file', '-e', commit], { cwd: PROJECT }).catch(() => false);
  if (!isKnown) context.skip(`this clone does not have commit ${commit}, which is release ${version}`);
  mkdirSync(home, { recursive: true });
  const building = mkdtempSync(`${folder}-`);
  await run('git', ['archive', '--output', join(building, 'source.tar'), commit], { cwd: PROJECT });
  await run('tar', ['-xf', 'source.tar'], { cwd: building });
  symlinkSync(join(PROJECT, 'node_modules'), join(building, 'node_modules'));
  await run('npm', ['run', 'build'], { cwd: building });

  // Another test file may have built it meanwhile.
  if (existsSync(join(folder, 'node_modules/undici'))) rmSync(building, { recursive: true });
  else {
    rmSync(folder, { recursive: true, force: true });
    renameSync(building, folder);
  }
  return folder;
}
