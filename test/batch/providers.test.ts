import { readdirSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { syntheticEmbedding, syntheticText } from '../../src/simulator/provider/answer.ts';
import { cancelOutput } from '../../src/steps/local/batch-loop.ts';
import { query, readOutput } from '../support/duckdb.ts';
import { batchRig, expectRows, PROVIDERS } from './support.ts';

const HOUR = 3_600_000;
const first =
  (fate) =>
  ({ number }) =>
    number === 1 ? fate : undefined;

describe.each(Object.keys(PROVIDERS))('%s', (provider) => {
  test('gives the table that sync mode gives, at half the price, and leaves no files', async () => {
    const job = { system: 'Be brief.', maxTokens: 20, price: { input: 1000, output: 2000 } };
    const script = ({ prompt }) =>
      ({
        'Say row 7': { failure: 'too_long' },
        'Say row 8': { stop: 'length' },
        'Say row 9': { stop: 'content_filter' },
      })[prompt];
    const [inBatch, inSync] = [await batchRig({ provider, job, script }), await batchRig({ provider, job, script })];
    const [batch, sync] = [await inBatch.run(), await inSync.run({ job: { mode: 'sync' } })];

    expect(batch).toMatchObject({ status: 'finished', rows: 200, ok: 197, error: 3, cached: 0, calls: 200 });
    expect(batch.cost_usd).toBeCloseTo(sync.cost_usd / 2, 9);
    const columns =
      'id, text, response, response_status, response_error.kind, response_meta.input_tokens, response_meta.output_tokens';
    expect(await readOutput(inBatch.out, columns)).toEqual(await readOutput(inSync.out, columns));
    expect(inBatch.warnings.join()).not.toContain('could not be deleted');
    expect(inBatch.simulator.bill()).toMatchObject({ batches: 1, requests: 0, billed: 199, files: 0 });
    for (const folder of ['s3://bucket', `${inBatch.out}/_rowcall/batches`]) {
      for await (const { uri } of inBatch.objects.list(folder)) expect.fail(`${uri} was left behind`);
    }
  });

  test('fills a schema', async () => {
    const schema = {
      type: 'object',
      properties: { note: { type: 'string' }, flag: { type: 'boolean' } },
      required: ['note', 'flag'],
    };
    const { run, out, simulator } = await batchRig({ provider, rows: 100, job: { schema } });
    expect(await run()).toMatchObject({ ok: 100 });
    expect((await readOutput(out, 'response.note'))[41]).toEqual({ note: syntheticText('Say row 42') });
    expect(simulator.bill()).toMatchObject({ batches: 1, requests: 0 });
  });

  test('resubmits only the rest of a batch that expires', async () => {
    const sizes = [];
    const batchScript = (batch) => sizes.push(batch.size) && first({ expiresAfter: 0.25 })(batch);
    const { run, out, simulator } = await batchRig({ provider, batchScript });
    await run();
    await expectRows(out, 200);
    // Gemini returns nothing of a batch that expires.
    expect(sizes).toEqual([200, provider === 'gemini' ? 200 : 150]);
    expect(simulator.bill()).toMatchObject({ billed: 200, billedTwice: 0, requests: 0, files: 0 });
  });

  test('finds the batch again when its create gets no reply', async () => {
    const { run, out, simulator } = await batchRig({ provider, batchScript: first({ losesReply: true }) });
    await run();
    await expectRows(out, 200);
    expect(simulator.bill()).toMatchObject({ batches: 1, billed: 200 });
  });

  test('cuts its batches to fit a small queue, and waits for room', async () => {
    const { run, out, simulator } = await batchRig({
      provider,
      rows: 800,
      batchQueueRows: 250,
      job: { retry: { attempts: 1 } },
    });
    await run();
    await expectRows(out, 800);
    expect(simulator.bill()).toMatchObject({ billed: 800, requests: 0, files: 0 });
  });

  test('loses nothing to faults in its requests and its rows', async () => {
    const { run, out, simulator } = await batchRig({
      provider,
      faults: 0.3,
      seed: 3,
      job: { retry: { attempts: 20 } },
    });
    // What Bedrock leaves to sync mode is not the subject here.
    const prepare = (context) => {
      const { lease } = context.ledger;
      context.ledger.lease = (owner, ...rest) => {
        if (!owner.startsWith('batch:')) simulator.configure({ faults: 0 });
        return lease(owner, ...rest);
      };
      return context;
    };
    const { status, cause } = await run({ prepare });
    expect(status, cause).toBe('finished');
    await expectRows(out, 200);
    expect(simulator.bill()).toMatchObject({ billed: 200, billedTwice: 0, files: 0 });
  });

  test('keeps the finished rows of a cancelled batch, and the rest can go in sync mode', async () => {
    const { run, submitAndLeave, withContext, skip, out, simulator } = await batchRig({ provider, batchMs: 10 * HOUR });
    await submitAndLeave();
    skip(4 * HOUR);
    expect(await withContext({}, (context) => cancelOutput(context, out))).toEqual({ cancelled: 1, stopping: 0 });
    expect(await run({ job: { mode: 'sync' } })).toMatchObject({ status: 'finished', ok: 200 });
    await expectRows(out, 200);
    expect(simulator.bill()).toMatchObject({ requests: provider === 'gemini' ? 200 : 120, billed: 200, files: 0 });
  });
});

test.each(['openai', 'azure', 'gemini'])('%s embeds, and one bad text fails alone', async (provider) => {
  const job = { prompt: undefined, embed: '{{text}}', params: { dimensions: 4 } };
  const script = ({ prompt }) => (prompt === 'row 2' ? { failure: 'too_long' } : undefined);
  const { run, out, simulator } = await batchRig({ provider, rows: 20, job, script });
  const summary = await run();
  expect(summary).toMatchObject({ ok: 19, error: 1 });
  const [row] = await query(`SELECT response FROM '${out}/part-*.parquet' WHERE id = '5'`);
  expect(row.response).toEqual([...syntheticEmbedding('row 5', 4)]);
  expect(simulator.bill()).toMatchObject({ batches: 1, requests: 0, inputTokens: summary.input_tokens });
});

test("embeddings wait for room in OpenAI's queue, which counts their requests", async () => {
  const { run, simulator } = await batchRig({ job: { prompt: undefined, embed: '{{text}}' }, batchQueueRows: 100 });
  expect(await run()).toMatchObject({ status: 'finished', ok: 200 });
  expect(simulator.bill()).toMatchObject({ billed: 200, requests: 0 });
});

test.each([
  ['gemini-2.5-flash', 'medium', { thinkingBudget: 8192 }],
  ['gemini-3-flash', 'minimal', { thinkingLevel: 'MINIMAL' }],
  ['gemini-3.1-pro', 'minimal', { thinkingLevel: 'LOW' }],
])('%s thinks as hard in a batch as sync mode would at effort %s', async (model, effort, expected) => {
  const bodies = [];
  const job = { model: `gemini/${model}`, params: { reasoning_effort: effort } };
  await (await batchRig({ rows: 1, job, script: ({ body }) => void bodies.push(body) })).run();
  expect(bodies.map((body) => body.generationConfig.thinkingConfig)).toEqual([expected]);
});

test('a model that lacks schemas is asked in plainer ways, at the cost of no attempt', async () => {
  const formats = [];
  const script = ({ body }) => {
    formats.push(body.response_format?.type);
    const error = { message: "'response_format' of this type is not supported with this model." };
    return body.response_format ? { reply: { status: 400, body: { error } } } : { text: '{"flag": true}' };
  };
  const schema = { type: 'object', properties: { flag: { type: 'boolean' } }, required: ['flag'] };
  const job = { schema, retry: { attempts: 1 } };
  const { run, simulator, warnings } = await batchRig({ rows: 6, job, script, batchMs: 5000, batchQueueRows: 3 });
  expect(await run()).toMatchObject({ status: 'finished', ok: 6 });
  expect(formats.filter((format, at) => format !== formats[at - 1])).toEqual(['json_schema', 'json_object', undefined]);
  expect(warnings.join('\n').match(/(?<=falls back to )[^.]+/g)).toEqual(['JSON mode', 'instructions alone']);
  expect(simulator.bill()).toMatchObject({ billed: 6, requests: 0 });
});

test("rows below Bedrock's minimum go in sync mode, and the summary says so", async () => {
  const { run, out, simulator } = await batchRig({ provider: 'bedrock', rows: 99 });
  expect((await run()).notes).toEqual([
    '99 rows were called in sync mode, at its price, as a batch needs at least 100.',
  ]);
  await expectRows(out, 99);
  expect(simulator.bill()).toMatchObject({ batches: 0, requests: 99 });
});

test.each([
  [{ model: 'ollama/llama3' }, /no batch mode for ollama/],
  [{ model: 'bedrock/amazon.nova-lite-v1:0' }, /Add batch: \{ roleArn/],
  [{ model: 'gemini/gemini-2.5-flash', params: { logprobs: true } }, /params.logprobs cannot be sent/],
  [{ model: 'gemini/gemini-2.5-flash', params: { reasoning_effort: 'max' } }, /takes none, minimal/],
  [{ baseUrl: ['http://127.0.0.1:1/v1', 'http://127.0.0.1:2/v1'] }, /not replicas/],
])('%j is refused before anything is written', async (job, message) => {
  const { run, folder } = await batchRig({ job });
  await expect(run()).rejects.toMatchObject({ name: 'InvalidInputError', message: expect.stringMatching(message) });
  expect(readdirSync(folder)).not.toContain('out');
});
