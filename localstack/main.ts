import { once } from 'node:events';
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Command, InvalidArgumentError } from 'commander';
import { EnvironmentError } from '../src/errors.ts';
import { startSimulator } from '../src/simulator/server.ts';
import { bootstrap, deploy } from './deploy.ts';
import { clientEnvironment, isLocalStack, startLocalStack } from './start.ts';

const { port, baseUrl } = new Command('npm run localstack --')
  .description('Deploys the example jobs to LocalStack, and starts LocalStack if none is running.')
  .option('--port <number>', "LocalStack's port on 127.0.0.1", parsePort, 4566)
  .option('--base-url <url>', 'the endpoint that the jobs call (default: a simulator)')
  .parse()
  .opts<{ port: number; baseUrl?: string }>();

const endpoint = `http://127.0.0.1:${port}`;
const folder = await mkdtemp(join(tmpdir(), 'rowcall-cdk-'));
const interrupted = Promise.race([once(process, 'SIGINT'), once(process, 'SIGTERM')]);
const cleanUps = [(): Promise<void> => rm(folder, { recursive: true, force: true })];
try {
  await Promise.race([setUp().then(() => interrupted), interrupted]);
} catch (error) {
  console.error(error instanceof EnvironmentError ? error.message : error);
  process.exitCode = 1;
}
for (const cleanUp of cleanUps) await cleanUp();
process.exit();

async function setUp(): Promise<void> {
  if (await isLocalStack(endpoint)) {
    console.error(`Using the LocalStack at ${endpoint}`);
  } else {
    console.error(`Starting LocalStack at ${endpoint}`);
    cleanUps.push((await startLocalStack({ port })).stop);
  }
  const simulator = await startSimulator({ latencyMs: 200 });
  cleanUps.push(simulator.close);

  console.error('Deploying the stack, which takes about a minute');
  await bootstrap(endpoint);
  const context = { baseUrl: baseUrl ?? simulator.url.replace('127.0.0.1', await hostFromFunctions()) };
  const keys = { OPENAI_API_KEY: 'not-a-key' };
  const { bucket, jobs } = await deploy({ endpoint, app: 'infra/app.ts', context, folder, keys });
  const variables = Object.entries(clientEnvironment(endpoint)).map(([name, value]) => `${name}=${value}`);
  console.log(`
Ready, with the jobs ${jobs.join(', ')}. They call ${baseUrl ?? 'a simulator, whose answers are synthetic'}.
In another terminal:

  export ${variables.join(' ')}
  node dist/cli.js aws submit examples/data/tickets.csv --job pii
  node dist/cli.js show s3://${bucket}/output/pii

Any upload to input/<job>/ starts a run too:

  curl -T examples/data/tickets.csv ${endpoint}/${bucket}/input/pii/uploaded.csv

Ctrl-C stops what this command started.`);
}

/** Under Docker the functions run in containers, to which 127.0.0.1 is not this machine. */
async function hostFromFunctions(): Promise<string> {
  const info = (await (await fetch(`${endpoint}/_localstack/info`)).json()) as { is_docker?: boolean };
  return info.is_docker ? 'host.docker.internal' : '127.0.0.1';
}

function parsePort(text: string): number {
  if (/^\d+$/.test(text) && Number(text) >= 1 && Number(text) <= 65_535) return Number(text);
  throw new InvalidArgumentError('Give a number from 1 to 65535.');
}
