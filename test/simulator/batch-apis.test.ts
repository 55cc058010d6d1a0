import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Bedrock } from '@aws-sdk/client-bedrock';
import { toFile } from 'openai';
import { describe, expect, test, vi } from 'vitest';
import { syntheticText } from '../../src/simulator/provider/answer.ts';
import { withBucketIn } from '../support/bucket-in-folder.ts';
import { manualClock } from '../support/manual-clock.ts';
import { scratchFolder } from '../support/scratch.ts';
import { simulatorFor } from '../support/simulator.ts';
import { anthropicSdk, azureSdk, bedrockSettings, geminiSdk, openAiSdk } from './sdks.ts';

const idsUpTo = (count) => Array.from({ length: count }, (_, index) => `row-${index}`);
const toLines = (values) => values.map((value) => JSON.stringify(value)).join('\n');
const fromLines = (text) =>
  String(text)
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line));
const failRow3 = ({ prompt }) => (prompt === 'row-3' ? { failure: 'too_long' } : undefined);

function until(read, hasEnded) {
  return vi.waitUntil(() => read().then((value) => hasEnded(value) && value), { interval: 5, timeout: 20_000 });
}

describe("OpenAI's SDK", () => {
  async function submit(sdk, ids, isHasty = false) {
    const endpoint = '/v1/chat/completions';
    const lines = ids.map((id) => ({
      custom_id: id,
      method: 'POST',
      url: endpoint,
      body: { model: 'gpt-4o', messages: [{ role: 'user', content: id }] },
    }));
    const file = await sdk.files.create({
      purpose: 'batch',
      file: await toFile(Buffer.from(toLines(lines)), 'in.jsonl'),
    });
    if (!isHasty)
      await until(
        () => sdk.files.retrieve(file.id),
        ({ status }) => status === 'processed',
      );
    return sdk.batches.create({
      input_file_id: file.id,
      endpoint,
      completion_window: '24h',
      metadata: { mine: 'yes' },
    });
  }
  const ended = (sdk, { id }) =>
    until(
      () => sdk.batches.retrieve(id),
      ({ status }) => !/ing$|progress/.test(status),
    );
  const download = async (sdk, id) => fromLines(await (await sdk.files.content(id)).text());

  test('runs a batch, whose results come shuffled and in two files', async () => {
    const simulator = await simulatorFor({ batchMs: 0, script: failRow3 });
    const sdk = openAiSdk(simulator);
    const batch = await ended(sdk, await submit(sdk, idsUpTo(20)));
    expect(batch).toMatchObject({
      status: 'completed',
      metadata: { mine: 'yes' },
      request_counts: { total: 20, completed: 19, failed: 1 },
    });
    const output = await download(sdk, batch.output_file_id);
    expect(output.map((line) => line.custom_id)).not.toEqual(idsUpTo(20).toSpliced(3, 1));
    expect(output.map((line) => line.response.body.choices[0].message.content)).toEqual(
      output.map((line) => syntheticText(line.custom_id)),
    );
    expect(await download(sdk, batch.error_file_id)).toMatchObject([
      { custom_id: 'row-3', response: { status_code: 400 } },
    ]);
    await sdk.files.delete(batch.input_file_id);
    expect(simulator.bill()).toMatchObject({ batches: 1, billed: 19, files: 2, requests: 0 });
  });

  test('keeps the finished rows of a batch that expires or is cancelled', async () => {
    const clock = manualClock();
    const simulator = await simulatorFor({
      clock,
      batchScript: ({ number }) => ({ expiresAfter: number === 1 ? 0.5 : 1 }),
    });
    const sdk = openAiSdk(simulator);
    const [expiring, cancelled] = [await submit(sdk, idsUpTo(10)), await submit(sdk, idsUpTo(10))];
    clock.advance(300);
    expect((await sdk.batches.cancel(cancelled.id)).status).toBe('cancelling');
    expect(await ended(sdk, cancelled)).toMatchObject({ status: 'cancelled', request_counts: { completed: 3 } });
    clock.advance(700);
    const errors = await download(sdk, (await ended(sdk, expiring)).error_file_id);
    expect(errors.map(({ error }) => error.code)).toEqual(Array(5).fill('batch_expired'));
    expect(simulator.bill().billed).toBe(8);
  });

  test.each([
    ['a full queue', { batchQueueRows: 1 }, ['a', 'b'], 'token_limit_exceeded'],
    ['a repeated id', {}, ['a', 'a'], 'duplicate_custom_id'],
    ['too many rows', {}, idsUpTo(50_001), 'invalid_request'],
  ])('learns of %s only after the create', async (_, settings, ids, code) => {
    const sdk = openAiSdk(await simulatorFor(settings));
    const batch = await submit(sdk, ids);
    expect(batch.status).toBe('validating');
    expect(await ended(sdk, batch)).toMatchObject({ status: 'failed', errors: { data: [{ code }] } });
  });

  test('finds a batch whose create went unanswered, by paging from the newest', async () => {
    const sdk = openAiSdk(await simulatorFor({ batchScript: () => ({ losesReply: true }) }));
    for (const id of 'abc') await expect(submit(sdk, [id])).rejects.toThrow('Connection error');
    const listed = [];
    for await (const { id } of sdk.batches.list({ limit: 2 })) listed.push(id);
    expect(listed).toEqual(['batch_3', 'batch_2', 'batch_1']);
  });

  test('is refused by Azure at once for a file that is still being imported, and for a full queue', async () => {
    const sdk = azureSdk(await simulatorFor({ batchQueueRows: 1 }));
    await expect(submit(sdk, ['a'], true)).rejects.toThrow('not been imported');
    await expect(submit(sdk, ['a', 'b'])).rejects.toMatchObject({ status: 400, code: 'token_limit_exceeded' });
  });

  test('gets an empty error file from Azure', async () => {
    const sdk = azureSdk(await simulatorFor({ batchMs: 0 }));
    const batch = await ended(sdk, await submit(sdk, ['a']));
    expect(await (await sdk.files.content(batch.error_file_id)).text()).toBe('');
  });
});

test("Anthropic's SDK runs a batch", async () => {
  const clock = manualClock();
  const simulator = await simulatorFor({ clock, batchQueueRows: 15, batchScript: () => ({ expiresAfter: 0.8 }) });
  const { batches } = anthropicSdk(simulator).messages;
  const submit = (ids) =>
    batches.create({
      requests: ids.map((id) => ({
        custom_id: id,
        params: { model: 'm', max_tokens: 20, messages: [{ role: 'user', content: id }] },
      })),
    });
  const { id } = await submit(idsUpTo(10));
  await expect(submit(idsUpTo(10))).rejects.toMatchObject({ status: 429 });
  await expect(submit(['not an id'])).rejects.toMatchObject({ status: 400 });
  clock.advance(999);
  expect((await batches.list()).data).toMatchObject([{ id, request_counts: { processing: 10, succeeded: 0 } }]);
  clock.advance(1);
  const batch = await until(
    () => batches.retrieve(id),
    (read) => read.processing_status === 'ended',
  );
  expect(batch.request_counts).toMatchObject({ processing: 0, succeeded: 8, expired: 2 });
  const matches = [];
  for await (const { custom_id, result } of await batches.results(id)) {
    matches.push(result.type === 'succeeded' && result.message.content[0].text === syntheticText(custom_id));
  }
  expect([matches.length, matches.filter(Boolean).length]).toEqual([10, 8]);
});

test("Gemini's SDK runs a batch, and gets nothing from one that expires", async () => {
  const batchScript = ({ number }) => ({ expiresAfter: number === 2 ? 0.5 : 1 });
  const simulator = await simulatorFor({ apiKey: 'key', batchMs: 0, script: failRow3, batchScript });
  const sdk = geminiSdk(simulator);
  const lines = idsUpTo(5).map((key) => ({ key, request: { contents: [{ parts: [{ text: key }] }] } }));
  const file = await sdk.files.upload({ file: new Blob([toLines(lines)]), config: { mimeType: 'application/jsonl' } });
  async function runBatch(displayName) {
    const { name } = await sdk.batches.create({ model: 'gemini-2.5-flash', src: file.name, config: { displayName } });
    return until(
      () => sdk.batches.get({ name }),
      ({ state }) => state !== 'JOB_STATE_RUNNING',
    );
  }

  const downloadPath = join(scratchFolder(), 'results.jsonl');
  await sdk.files.download({ file: (await runBatch('first')).dest.fileName, downloadPath });
  const results = new Map(fromLines(readFileSync(downloadPath)).map((line) => [line.key, line]));
  expect(results.get('row-1').response.candidates[0].content.parts).toEqual([{ text: syntheticText('row-1') }]);
  expect(results.get('row-3').error.code).toBe(3);

  const expired = await runBatch('second');
  expect([expired.state, expired.dest]).toEqual(['JOB_STATE_EXPIRED', undefined]);
  expect((await sdk.batches.list()).page.map(({ displayName }) => displayName)).toEqual(['second', 'first']);
  await sdk.files.delete({ name: file.name });
  expect(simulator.bill()).toMatchObject({ billed: 4, files: 0 });
});

test("Bedrock's SDK runs a job once per token, of no fewer than 100 records", async () => {
  const objects = withBucketIn(scratchFolder());
  const simulator = await simulatorFor({ apiKey: 'key', objects, batchMs: 0, script: failRow3 });
  const sdk = new Bedrock(bedrockSettings(simulator));
  async function runJob(name, count) {
    const s3Uri = `s3://bucket/${name}.jsonl`;
    await objects.put(
      s3Uri,
      toLines(
        idsUpTo(count).map((recordId) => ({
          recordId,
          modelInput: { messages: [{ role: 'user', content: [{ text: recordId }] }] },
        })),
      ),
    );
    const { jobArn } = await sdk.createModelInvocationJob({
      jobName: name,
      clientRequestToken: name,
      roleArn: 'arn:aws:iam::000000000000:role/batch',
      modelId: 'amazon.nova-lite-v1:0',
      modelInvocationType: 'Converse',
      inputDataConfig: { s3InputDataConfig: { s3Uri } },
      outputDataConfig: { s3OutputDataConfig: { s3Uri: 's3://bucket/out/' } },
    });
    return until(
      () => sdk.getModelInvocationJob({ jobIdentifier: jobArn }),
      ({ status }) => status !== 'InProgress',
    );
  }

  const job = await runJob('whole', 100);
  expect(job).toMatchObject({ status: 'Completed', processedRecordCount: 100 });
  expect((await runJob('whole', 100)).jobArn).toBe(job.jobArn);
  const lines = fromLines(
    Buffer.from((await objects.get(`s3://bucket/out/${job.jobArn.split('/')[1]}/whole.jsonl.out`)).bytes),
  );
  expect(
    lines.filter((line) => line.modelOutput?.output.message.content[0].text === syntheticText(line.recordId)),
  ).toHaveLength(99);
  expect(lines.filter((line) => line.error)).toMatchObject([{ recordId: 'row-3', error: { errorCode: 400 } }]);

  expect(await runJob('small', 99)).toMatchObject({ status: 'Failed', message: expect.stringContaining('from 100') });
  expect((await sdk.listModelInvocationJobs({ nameContains: 'sma' })).invocationJobSummaries).toHaveLength(1);
  await expect(sdk.stopModelInvocationJob({ jobIdentifier: job.jobArn })).rejects.toMatchObject({
    name: 'ConflictException',
  });
  expect(simulator.bill()).toMatchObject({ batches: 2, billed: 99 });
});
