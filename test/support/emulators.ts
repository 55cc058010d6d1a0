import { randomUUID } from 'node:crypto';
import { CreateBucketCommand } from '@aws-sdk/client-s3';
import { onTestFinished } from 'vitest';
import { createS3Client } from '../../src/stores/aws/s3-client.ts';
import { emulatorClient } from './dynalite.ts';
import { startFaultProxy } from './fault-proxy.ts';
import { sharedLocalStack } from './localstack.ts';

/** An empty bucket on LocalStack. */
export async function newBucket() {
  const { endpoint } = await sharedLocalStack();
  const name = `rowcall-${randomUUID()}`;
  const client = emulatorClient(endpoint);
  await createS3Client(client).send(new CreateBucketCommand({ Bucket: name }));
  return { name, uri: `s3://${name}`, client };
}

/** A fault proxy before an emulator until the test ends, and the settings of a client that goes through it. */
export async function throughProxy({ endpoint }) {
  const proxy = await startFaultProxy(endpoint);
  onTestFinished(proxy.close);
  return { proxy, client: emulatorClient(proxy.endpoint) };
}
