import { randomBytes, randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { buffer } from 'node:stream/consumers';
import { beforeAll, expect, onTestFinished, test, vi } from 'vitest';
import { EnvironmentError, InvalidInputError, ObjectChangedError } from '../../src/errors.ts';
import { S3Store } from '../../src/stores/aws/s3.ts';
import { emulatorClient } from '../support/dynalite.ts';
import { newBucket, throughProxy } from '../support/emulators.ts';
import { LOCALSTACK_TIMEOUT_MS } from '../support/localstack.ts';

let bucket;
beforeAll(async () => {
  bucket = await newBucket();
}, LOCALSTACK_TIMEOUT_MS);

async function open() {
  const { proxy, client } = await throughProxy(bucket.client);
  return { proxy, store: new S3Store(client), rival: new S3Store(bucket.client), uri: `${bucket.uri}/${randomUUID()}` };
}

test('a put outlasts 409 and 503', async () => {
  const { proxy, store, uri } = await open();
  proxy.script('PUT', 'conflict', 'slow down', 'conflict', 'slow down');
  expect(await store.put(uri, 'one', { absent: true })).toBe(true);
  expect(proxy.count('PUT')).toBe(5);
});

test('a conditional put whose reply was lost recognises its own write', async () => {
  const { proxy, store, uri } = await open();
  proxy.script('PUT', 'lost reply', undefined, 'lost reply');
  expect(await store.put(uri, 'one', { absent: true })).toBe(true);
  expect(await store.put(uri, 'two', { etag: (await store.get(uri)).etag })).toBe(true);
  expect(proxy.count('PUT')).toBe(4);
});

test("a conditional put does not take a rival's identical bytes for its own", async () => {
  const { proxy, store, rival, uri } = await open();
  await rival.put(uri, 'same', { absent: true });
  proxy.script('PUT', 'lost reply');
  expect(await store.put(uri, 'same', { absent: true })).toBe(false);
});

test('a body that breaks off is read again by get, and taken up where it stopped by read', async () => {
  const { proxy, store, uri } = await open();
  const bytes = randomBytes(500_000);
  await store.put(uri, bytes);
  proxy.script('GET', 'half a body', 'slow down');
  expect(bytes.equals((await store.get(uri)).bytes)).toBe(true);
  proxy.script('GET', 'half a body', 'half a body', 'lost reply');
  expect(bytes.equals(await buffer(store.read(await store.stat(uri))))).toBe(true);
  expect(proxy.log.at(-1).headers.range).toMatch(/^bytes=[1-9]\d*-499999$/);
});

test('a read that is taken up again never joins two versions', async () => {
  const { proxy, store, rival, uri } = await open();
  await store.put(uri, 'a'.repeat(1000));
  proxy.script('GET', 'half a body');
  proxy.beforeReply = () => rival.put(uri, 'b'.repeat(1000));
  await expect(buffer(store.read(await store.stat(uri)))).rejects.toThrow(ObjectChangedError);
});

test('a listing leaves out folder markers and keeps keys that a path could not be', async () => {
  const { store, uri } = await open();
  for (const key of ['folder/', 'a//b', 'c/../d']) await store.put(`${uri}/${key}`, '');
  const found = [];
  for await (const object of store.list(uri)) found.push(object.uri);
  expect(found).toEqual([`${uri}/a//b`, `${uri}/c/../d`]);
});

test('a listing reads + as a space, as AWS writes it', async () => {
  const { proxy, store } = await open();
  const contents = '<Contents><Key>a+b%2Bc</Key><Size>1</Size></Contents>';
  const body = `<ListBucketResult><EncodingType>url</EncodingType>${contents}</ListBucketResult>`;
  proxy.script('GET', { status: 200, body });
  expect((await store.list(bucket.uri).next()).value.uri).toBe(`${bucket.uri}/a b+c`);
});

test('a removal comes back for the keys that failed, and reports those that are refused', async () => {
  const { proxy, store, uri } = await open();
  await store.put(uri, 'a');
  const failure = (code) => {
    const error = `<Error><Key>${uri.split('/').at(-1)}</Key><Code>${code}</Code><Message>${code}</Message></Error>`;
    return { status: 200, body: `<DeleteResult>${error}</DeleteResult>` };
  };
  proxy.script('POST', failure('AccessDenied'), failure('InternalError'));
  await expect(store.remove([uri])).rejects.toThrow(`Cannot remove ${uri}: AccessDenied.`);
  await store.remove([uri]);
  expect(await store.stat(uri)).toBeUndefined();
});

test('a missing bucket, a refusal and a dead endpoint are named, with a remedy', async () => {
  const { proxy, store, uri } = await open();
  await expect(store.put('s3://no-such-bucket/a', 'a')).rejects.toThrow(
    new InvalidInputError('Cannot write s3://no-such-bucket/a: the bucket does not exist. Check its name.'),
  );
  await expect(store.get('s3:///a')).rejects.toThrow('s3:///a names no bucket');
  proxy.script('HEAD', 'denied');
  await expect(store.stat(uri)).rejects.toThrow(
    new EnvironmentError(`Cannot read ${uri}: access is denied. Check the credentials and their policy.`),
  );
  proxy.close();
  await expect(store.get(uri)).rejects.toThrow(/AWS is out of reach .* Check the network/);
});

test('HTTPS_PROXY is used, except for the hosts in NO_PROXY', async () => {
  const seen = [];
  const listen = async (server) => {
    await once(server.listen(0, '127.0.0.1'), 'listening');
    onTestFinished(() => server.close());
    return `127.0.0.1:${server.address().port}`;
  };
  const refuse = (socket, note) => {
    seen.push(note);
    socket.end('HTTP/1.1 403 Forbidden\r\nContent-Length: 0\r\n\r\n');
  };
  const target = await listen(createServer().on('clientError', (_, socket) => refuse(socket, 'direct')));
  const tunnel = await listen(createServer().on('connect', ({ url }, socket) => refuse(socket, `tunnel to ${url}`)));
  onTestFinished(() => vi.unstubAllEnvs());
  for (const exceptions of ['example.com', '127.0.0.1']) {
    for (const name of ['https_proxy', 'HTTPS_PROXY']) vi.stubEnv(name, `http://${tunnel}`);
    for (const name of ['no_proxy', 'NO_PROXY']) vi.stubEnv(name, exceptions);
    await expect(new S3Store(emulatorClient(`https://${target}`)).stat('s3://bucket/a')).rejects.toThrow('Cannot read');
  }
  expect(seen).toEqual([`tunnel to ${target}`, 'direct']);
});
