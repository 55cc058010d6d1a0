import { execFile } from 'node:child_process';
import { readFile } from 'node:fs/promises';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { PutSecretValueCommand, SecretsManagerClient } from '@aws-sdk/client-secrets-manager';
import type { Deployment } from '../src/aws/deployment.ts';
import { EnvironmentError } from '../src/errors.ts';
import { clientSettings } from '../src/stores/aws/client.ts';
import { clientEnvironment } from './start.ts';

const CDK = createRequire(import.meta.url).resolve('aws-cdk/bin/cdk');
const PROJECT = join(import.meta.dirname, '..');
const ACCOUNT = 'aws://000000000000/us-east-1';

interface DeployOptions {
  endpoint: string;
  /** The file of the CDK app. */
  app: string;
  context: Record<string, string>;
  /** For the synthesised stack. */
  folder: string;
  /** The fields of the stack's secret. */
  keys: Record<string, string>;
}

type Deployed = Deployment & { outputs: Record<string, string> };

/** Makes what the CDK needs in an account before its first deployment. */
export function bootstrap(endpoint: string): Promise<void> {
  return cdk(endpoint, 'bootstrap', ACCOUNT, '--app', '');
}

/** Deploys an app with the plain CDK CLI, as it would be deployed to AWS, and fills its secret. */
export async function deploy({ endpoint, app, context, folder, keys }: DeployOptions): Promise<Deployed> {
  const contextFlags = Object.entries(context).flatMap(([name, value]) => ['--context', `${name}=${value}`]);
  await cdk(endpoint, 'synth', '--quiet', '--app', `npx tsx ${app}`, '--output', folder, ...contextFlags);
  const deployed = await deploySynthesised(endpoint, folder);
  await storeKeys(endpoint, deployed, keys);
  return deployed;
}

/** Creates or updates the one stack that has been synthesised to `folder`. */
export async function deploySynthesised(endpoint: string, folder: string): Promise<Deployed> {
  const outputsFile = join(folder, 'outputs.json');
  await cdk(endpoint, 'deploy', '--app', folder, '--require-approval', 'never', '--outputs-file', outputsFile);
  const stacks = JSON.parse(await readFile(outputsFile, 'utf8'));
  const [outputs] = Object.values(stacks) as [Deployed['outputs'] & { RowcallDeployment: string }];
  return { ...JSON.parse(outputs.RowcallDeployment), outputs };
}

export async function storeKeys(endpoint: string, { outputs }: Deployed, keys: DeployOptions['keys']): Promise<void> {
  const secret = { SecretId: outputs.RowcallSecretArn, SecretString: JSON.stringify(keys) };
  const credentials = { accessKeyId: 'test', secretAccessKey: 'test' };
  await new SecretsManagerClient({ ...clientSettings(), endpoint, region: 'us-east-1', credentials }).send(
    new PutSecretValueCommand(secret),
  );
}

async function cdk(endpoint: string, ...args: string[]): Promise<void> {
  // Without the user's profile and endpoints, nothing can reach a real account.
  const inherited = Object.entries(process.env).filter(([name]) => !name.startsWith('AWS_'));
  const env = {
    ...Object.fromEntries(inherited),
    ...clientEnvironment(endpoint),
    AWS_CONFIG_FILE: '/dev/null',
    AWS_SHARED_CREDENTIALS_FILE: '/dev/null',
    AWS_EC2_METADATA_DISABLED: 'true',
    CDK_DISABLE_CLI_TELEMETRY: 'true',
    CDK_DISABLE_VERSION_CHECK: 'true',
  };
  try {
    // The handlers are built already.
    await promisify(execFile)(process.execPath, [CDK, ...args, '--build', ''], { cwd: PROJECT, env });
  } catch (error) {
    throw new EnvironmentError(`cdk ${args[0]} failed:\n${(error as { stderr?: string }).stderr ?? error}`);
  }
}
