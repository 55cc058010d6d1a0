import { randomUUID } from 'node:crypto';
import { CreateSecretCommand, PutSecretValueCommand, SecretsManagerClient } from '@aws-sdk/client-secrets-manager';
import { beforeAll, expect, test } from 'vitest';
import { clientSettings } from '../../src/stores/aws/client.ts';
import { awsSecrets } from '../../src/stores/aws/secrets.ts';
import { emulatorClient } from '../support/dynalite.ts';
import { throughProxy } from '../support/emulators.ts';
import { LOCALSTACK_TIMEOUT_MS, sharedLocalStack } from '../support/localstack.ts';

let localStack;
beforeAll(async () => {
  localStack = await sharedLocalStack();
}, LOCALSTACK_TIMEOUT_MS);

async function open(SecretString) {
  const admin = new SecretsManagerClient({ ...clientSettings(), ...emulatorClient(localStack.endpoint) });
  const id = `keys-${randomUUID()}`;
  await admin.send(new CreateSecretCommand({ Name: id, SecretString }));
  const { proxy, client } = await throughProxy(localStack);
  const clock = { time: 0, now: () => clock.time };
  const store = (fields) =>
    admin.send(new PutSecretValueCommand({ SecretId: id, SecretString: JSON.stringify(fields) }));
  return { id, proxy, clock, store, secrets: awsSecrets(id, { client, clock }) };
}

const together = (count, action) => Promise.all(Array.from({ length: count }, action));

test('one read serves every call', async () => {
  const { proxy, secrets } = await open('{"KEY": "one", "PIN": 1234, "BLANK": ""}');
  expect(new Set(await together(500, () => secrets.get('KEY')))).toEqual(new Set(['one']));
  expect(await secrets.get('PIN')).toBe('1234');
  for (const name of ['BLANK', 'OTHER', 'constructor']) expect(await secrets.get(name)).toBeUndefined();
  expect(proxy.log).toHaveLength(1);
});

test('a refresh tells every waiting call whether the key has rotated', async () => {
  const { proxy, secrets, store } = await open('{"KEY": "one"}');
  await secrets.get('KEY');
  expect(await secrets.refresh()).toBe(false);
  await store({ KEY: 'two' });
  expect(await together(3, () => secrets.refresh())).toEqual([true, true, true]);
  expect(await secrets.get('KEY')).toBe('two');
  expect(proxy.log).toHaveLength(3);
});

test('a rotation is noticed within seconds, and the old key serves while the secret is out of reach', async () => {
  const { proxy, clock, secrets, store } = await open('{"KEY": "one"}');
  await secrets.get('KEY');
  await store({ KEY: 'two' });
  proxy.script('GetSecretValue', { status: 400, body: '{"__type": "AccessDeniedException"}' });
  clock.time += 2000;
  expect(await secrets.get('KEY')).toBe('one');
  expect(await secrets.get('KEY')).toBe('two');
});

test('a key that is set after it was missed is found', async () => {
  const { id, clock, secrets, store } = await open(undefined);
  expect(await secrets.get('KEY')).toBeUndefined();
  expect(secrets.place).toBe(`in the secret ${id}`);
  await store({ KEY: 'one' });
  clock.time += 2000;
  expect(await secrets.get('KEY')).toBe('one');
});

test('a secret that is not a JSON object is refused without being quoted', async () => {
  const { secrets } = await open('sk-hidden');
  const error = await secrets.get('KEY').catch((failure) => failure);
  expect(error.message).toContain('is not a JSON object');
  expect(`${error.stack} ${error.cause}`).not.toContain('sk-hidden');
});
