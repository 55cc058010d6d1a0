import { randomBytes } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { HeadObjectCommand } from '@aws-sdk/client-s3';
import { beforeAll, expect, onTestFinished, test, vi } from 'vitest';
import { wasSubmitted } from '../../src/aws/execution.ts';
import { planUploads } from '../../src/aws/plan-uploads.ts';
import { upload } from '../../src/aws/upload.ts';
import { findSources } from '../../src/input/discover.ts';
import { createS3Client } from '../../src/stores/aws/s3-client.ts';
import { RoutedStore } from '../../src/stores/local/routed.ts';
import { newBucket, throughProxy } from '../support/emulators.ts';
import { runPython } from '../support/lake.ts';
import { LOCALSTACK_TIMEOUT_MS, sharedLocalStack } from '../support/localstack.ts';
import { scratchFolder } from '../support/scratch.ts';

beforeAll(() => Promise.all([sharedLocalStack(), runPython('')]), LOCALSTACK_TIMEOUT_MS);

async function open() {
  const [bucket, objects, folder] = [await newBucket(), new RoutedStore(), scratchFolder()];
  const { proxy } = await throughProxy(bucket.client);
  vi.stubEnv('AWS_ENDPOINT_URL_S3', proxy.endpoint);
  onTestFinished(() => vi.unstubAllEnvs());
  const progress = [];
  async function submit(name) {
    const plan = await planUploads(objects, [join(folder, name)], bucket.uri, folder);
    await upload(objects, plan, (bytes) => progress.push(bytes));
    return plan.inputs;
  }
  return { bucket, objects, folder, proxy, progress, submit };
}

test('a big file goes up in parts, through faults, marked as submitted, and only once', async () => {
  const { bucket, objects, folder, proxy, progress, submit } = await open();
  const bytes = randomBytes(17 * 1024 * 1024);
  writeFileSync(join(folder, 'big.bin'), bytes);
  proxy.script('PUT', 'slow down', 'lost reply');
  const [uri] = await submit('big.bin');
  await submit('big.bin');

  expect(proxy.count('PUT')).toBe(3 + 2);
  expect(bytes.equals((await objects.get(uri)).bytes)).toBe(true);
  expect(progress.at(-1)).toBe(bytes.length);
  const { Metadata } = await createS3Client().send(new HeadObjectCommand({ Bucket: bucket.name, Key: 'big.bin' }));
  expect([wasSubmitted('big.bin', Metadata), wasSubmitted('copy.bin', Metadata)]).toEqual([true, false]);
});

test('a file that was changed or emptied goes up again', async () => {
  const { objects, folder, submit } = await open();
  for (const text of ['one', 'two', '']) {
    writeFileSync(join(folder, 'a.csv'), text);
    const [uri] = await submit('a.csv');
    expect(Buffer.from((await objects.get(uri)).bytes).toString()).toBe(text);
  }
});

test('a refused upload names the file and the cause', async () => {
  const { folder, proxy, submit } = await open();
  writeFileSync(join(folder, 'a.csv'), 'a');
  proxy.script('PUT', 'denied');
  await expect(submit('a.csv')).rejects.toThrow(/^Cannot upload .*a\.csv to s3:.*access is denied/);
});

test('a Delta table goes up as its live files and its log, in place of an earlier table', async () => {
  const { bucket, objects, folder, submit } = await open();
  const write = (commits) =>
    runPython(
      `
import shutil, sys, pyarrow as pa, deltalake
shutil.rmtree(sys.argv[1], ignore_errors=True)
for commit in range(${commits}):
    deltalake.write_deltalake(sys.argv[1], pa.table({'text': ['a', 'b'], 'day': ['x y', 'z']}), partition_by=['day'], mode='overwrite')`,
      join(folder, 'events'),
    );
  const liveFiles = async (root) =>
    (await findSources(objects, [root])).map(({ object, partition }) => [object.uri.split('/events/')[1], partition]);

  for (const commits of [3, 1]) {
    await write(commits);
    const inputs = await submit('events');
    expect(inputs).toEqual([`${bucket.uri}/events/`]);
    expect(await liveFiles(inputs[0])).toEqual(await liveFiles(join(folder, 'events')));
  }
  const uploaded = [];
  for await (const { uri } of objects.list(bucket.uri)) uploaded.push(uri);
  expect(uploaded.filter((uri) => uri.endsWith('.parquet'))).toHaveLength(4);
});
