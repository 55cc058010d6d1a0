import { mkdtempSync, rmSync } from 'node:fs';
import { createServer } from 'node:http';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';

const STACK = join(import.meta.dirname, '../localstack/stack');

/**
 * vitest's global setup. It only opens a port: LocalStack starts, and the stack is deployed, when a test first asks
 * there. All test files share them, and they stop with the run.
 */
export default async function setup(project) {
  const cleanUps = [];
  const started = new Map();
  const service = (name) => {
    if (!started.has(name))
      started.set(
        name,
        SERVICES[name](service, (cleanUp) => cleanUps.push(cleanUp)),
      );
    return started.get(name);
  };

  const server = createServer(async (request, response) => {
    try {
      response.end(JSON.stringify(await service(request.url.slice(1))));
    } catch (error) {
      response.writeHead(500).end(error.stack);
    }
  });
  await new Promise((resolve) => server.listen(0, '127.0.0.1', resolve));
  project.provide('sharedServices', `http://127.0.0.1:${server.address().port}`);

  return async () => {
    server.closeAllConnections();
    server.close();
    await Promise.allSettled(started.values());
    for (const cleanUp of cleanUps.reverse()) await cleanUp();
  };
}

const SERVICES = {
  async localstack(_, onEnd) {
    const { startLocalStack } = await import('../../localstack/start.ts');
    const folder = mkdtempSync(join(tmpdir(), 'rowcall-deployment-'));
    onEnd(() => rmSync(folder, { recursive: true, force: true }));
    const callLog = join(folder, 'calls.jsonl');
    const recorder = `${pathToFileURL(join(STACK, 'record-calls.mjs'))}?${new URLSearchParams({ callLog })}`;
    const localStack = await startLocalStack({ env: { NODE_OPTIONS: `--import=${recorder}` } });
    onEnd(localStack.stop);
    return { ...localStack, folder, callLog };
  },

  async bootstrapped(service) {
    const { bootstrap } = await import('../../localstack/deploy.ts');
    await bootstrap((await service('localstack')).endpoint);
    return true;
  },

  async deployment(service, onEnd) {
    const { deploy } = await import('../../localstack/deploy.ts');
    const { startSimulator } = await import('../../src/simulator/server.ts');
    const { KEYS, SIMULATED } = await import('../localstack/stack/jobs.ts');
    const { endpoint, folder, callLog } = await service('localstack');
    await service('bootstrapped');
    const simulators = {};
    for (const name of SIMULATED) {
      const simulator = await startSimulator();
      onEnd(simulator.close);
      simulators[name] = simulator.url;
    }
    const assembly = join(folder, 'cdk.out');
    const context = { simulators: JSON.stringify(simulators) };
    const deployment = await deploy({ endpoint, app: join(STACK, 'app.ts'), context, folder: assembly, keys: KEYS });
    // LocalStack's CloudFormation passes over the Glue database.
    const { Glue } = await import('@aws-sdk/client-glue');
    const credentials = { accessKeyId: 'test', secretAccessKey: 'test' };
    await new Glue({ endpoint, region: 'us-east-1', credentials }).createDatabase({
      DatabaseInput: { Name: 'enriched' },
    });
    return { ...deployment, simulators, folder, callLog, template: join(assembly, 'Rowcall.template.json') };
  },
};
