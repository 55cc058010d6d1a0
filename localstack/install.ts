import { execFile } from 'node:child_process';
import { createHash } from 'node:crypto';
import { existsSync } from 'node:fs';
import { mkdir, mkdtemp, readFile, rename, rm } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { promisify } from 'node:util';
import envPaths from 'env-paths';
import { EnvironmentError, messageOf } from '../src/errors.ts';

const run = promisify(execFile);
const REQUIREMENTS = join(import.meta.dirname, 'requirements.txt');
const UV = 'uv==0.13.15';

/** The Python of a virtual environment that holds LocalStack. The first call installs it in the user's cache folder. */
export async function installLocalStack(): Promise<string> {
  const version = createHash('sha256')
    .update(await readFile(REQUIREMENTS))
    .digest('hex');
  const folder = join(envPaths('rowcall', { suffix: '' }).cache, `localstack-${version.slice(0, 12)}`);
  if (existsSync(pythonIn(folder))) return pythonIn(folder);

  const python = await findPython();
  console.error(`Installing LocalStack in ${folder} (320 MB, once)`);
  await mkdir(dirname(folder), { recursive: true });
  // Built aside and renamed, so that an interrupted or concurrent install leaves nothing half done.
  const staging = await mkdtemp(`${folder}-staging-`);
  try {
    await run(python, ['-m', 'venv', staging]);
    await installRequirements(pythonIn(staging));
    await rename(staging, folder);
  } catch (error) {
    if (!existsSync(pythonIn(folder))) throw new EnvironmentError(`Cannot install LocalStack: ${messageOf(error)}`);
  } finally {
    await rm(staging, { recursive: true, force: true });
  }
  return pythonIn(folder);
}

function pythonIn(environment: string): string {
  return join(environment, 'bin', 'python');
}

/** uv takes seconds and pip minutes, but only pip reads a mirror's address from pip.conf. */
async function installRequirements(python: string): Promise<void> {
  const packages = ['--quiet', '--no-deps', '--requirement', REQUIREMENTS];
  try {
    await run(python, ['-m', 'pip', 'install', '--quiet', UV]);
    await run(python, ['-m', 'uv', 'pip', 'install', '--python', python, ...packages]);
  } catch {
    await run(python, ['-m', 'pip', 'install', ...packages]);
  }
}

/** LocalStack claims Python 3.10 but parses only on 3.13. Each candidate is run, since a shim may exist and fail. */
export async function findPython(env: NodeJS.ProcessEnv = process.env): Promise<string> {
  const ask = (command: string, ...args: string[]): Promise<string> =>
    run(command, args, { env }).then(
      ({ stdout }) => stdout.trim(),
      () => '',
    );
  const candidates = [
    async () => 'python3.13',
    async () => 'python3',
    async () => pythonIn(await ask('pyenv', 'prefix', '3.13')),
    () => ask('uv', 'python', 'find', '--no-project', '3.13'),
  ];
  for (const candidate of candidates) {
    const python = await candidate();
    if (python && (await ask(python, '--version')).startsWith('Python 3.13.')) return python;
  }
  throw new EnvironmentError(
    'LocalStack needs Python 3.13, and none was found. Install it with "uv python install 3.13", ' +
      '"pyenv install 3.13" or "brew install python@3.13", or run LocalStack in Docker with localstack/compose.yaml.',
  );
}
