import { execFile } from 'node:child_process';
import { readFile } from 'node:fs/promises';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { PutSecretValueCommand, SecretsManagerClient } from '@aws-sdk/client-secrets-manager';
import { DEFAULT_STACK, type Deployment } from '../src/aws/deployment.ts';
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

/** Deploys an app with the plain CDK CLI, as it would be deployed to AWS. */
export async function deploy(options: DeployOptions): Promise<Deployment & { outputs: Record<string, string> }> {
  const { endpoint, app, context, folder, keys } = options;
  const outputsFile = join(folder, 'outputs.json');
  const contextFlags = Object.entries(context).flatMap(([name, value]) => ['--context', `${name}=${value}`]);
  await Promise.all([
    cdk(endpoint, 'bootstrap', ACCOUNT, '--app', ''),
    cdk(endpoint, 'synth', '--quiet', '--app', `npx tsx ${app}`, '--output', folder, ...contextFlags),
  ]);
  await cdk(endpoint, 'deploy', '--app', folder, '--require-approval', 'never', '--outputs-file', outputsFile);

  const outputs = JSON.parse(await readFile(outputsFile, 'utf8'))[DEFAULT_STACK];
  const secret = { SecretId: outputs.RowcallSecretArn, SecretString: JSON.stringify(keys) };
  const credentials = { accessKeyId: 'test', secretAccessKey: 'test' };
  await new SecretsManagerClient({ ...clientSettings(), endpoint, region: 'us-east-1', credentials }).send(
    new PutSecretValueCommand(secret),
  );
  return { ...JSON.parse(outputs.RowcallDeployment), outputs };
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
