import { get } from 'node:http';
import { text } from 'node:stream/consumers';
import { inject } from 'vitest';
import { clientEnvironment } from '../../localstack/start.ts';
import { needs } from './quick.ts';

/** Give this to the hook that asks for LocalStack: the first use installs it. */
export const LOCALSTACK_TIMEOUT_MS = 600_000;

/**
 * The LocalStack of this test run: `{ endpoint, dynamodbEndpoint, env }`. Other files use it too, so name what you make.
 * It also points this process's AWS clients at it; `env` does the same for a child.
 */
export async function sharedLocalStack() {
  const { endpoint, dynamodbEndpoint } = await sharedService('localstack');
  const env = { ...clientEnvironment(endpoint), AWS_ENDPOINT_URL_DYNAMODB: dynamodbEndpoint };
  Object.assign(process.env, env);
  return { endpoint, dynamodbEndpoint, env };
}

export async function sharedService(name) {
  needs('LocalStack');
  // Unlike fetch, this waits for longer than five minutes.
  const response = await new Promise((resolve, reject) => {
    get(`${inject('sharedServices')}/${name}`, { agent: false }, resolve).on('error', reject);
  });
  const body = await text(response);
  if (response.statusCode !== 200) throw new Error(body);
  return JSON.parse(body);
}
