import { BedrockRuntimeClient, ConverseCommand } from '@aws-sdk/client-bedrock-runtime';
import { zodResponseFormat } from 'openai/helpers/zod';
import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import { syntheticEmbedding, syntheticText } from '../../src/simulator/provider/answer.ts';
import { manualClock } from '../support/manual-clock.ts';
import { simulatorFor } from '../support/simulator.ts';
import { anthropicSdk, azureSdk, bedrockSettings, openAiSdk } from './sdks.ts';
import { chat, closedObject, post } from './support.ts';

const messages = [{ role: 'user', content: 'hello' }];
const answer = syntheticText('hello');
const schema = closedObject({ note: { type: 'string' } });
const bounded = closedObject({ score: { type: 'number', maximum: 1 } });

describe("OpenAI's SDK", () => {
  const ask = (simulator, fields) =>
    openAiSdk(simulator).chat.completions.create({ model: 'gpt-4o-mini', messages, ...fields });

  test('gets an answer, with the usage that is billed', async () => {
    const simulator = await simulatorFor({ rpm: 600, tpm: 90_000 });
    const { data, response } = await ask(simulator).withResponse();
    expect(data.choices[0]).toMatchObject({ finish_reason: 'stop', message: { content: answer } });
    expect(simulator.bill()).toMatchObject({
      inputTokens: data.usage.prompt_tokens,
      outputTokens: data.usage.completion_tokens,
    });
    expect(Object.fromEntries(response.headers)).toMatchObject({
      'x-ratelimit-limit-requests': '600',
      'x-ratelimit-limit-tokens': '90000',
    });
  });

  test('gets an answer that is cut at the cap', async () => {
    const { choices, usage } = await ask(await simulatorFor(), { max_completion_tokens: 2 });
    expect([choices[0].finish_reason, choices[0].message.content, usage.completion_tokens]).toEqual([
      'length',
      'synthetic',
      2,
    ]);
  });

  test('parses a structured answer', async () => {
    const response_format = zodResponseFormat(z.object({ note: z.string(), stars: z.int().min(1).max(3) }), 'review');
    const { choices } = await openAiSdk(await simulatorFor()).chat.completions.parse({
      model: 'gpt-4o',
      messages,
      response_format,
    });
    expect(choices[0].message.parsed.note).toBe(answer);
  });

  const open = { type: 'json_schema', json_schema: { name: 'a', strict: true, schema: { type: 'object' } } };
  test.each([
    [{ apiKey: 'other' }, {}, { status: 401, code: 'invalid_api_key' }],
    [{ models: ['gpt-4o'] }, {}, { status: 404, code: 'model_not_found' }],
    [{ contextTokens: 5 }, {}, { status: 400, code: 'context_length_exceeded' }],
    [{ outage: 'no_credit' }, {}, { status: 429, type: 'insufficient_quota' }],
    [{}, { temprature: 0 }, { status: 400, code: 'unknown_parameter', param: 'temprature' }],
    [{}, { model: 'o4-mini', temperature: 0 }, { status: 400, code: 'unsupported_parameter' }],
    [{}, { model: 'gpt-5-mini', max_tokens: 9 }, { status: 400, param: 'max_tokens' }],
    [{}, { response_format: open }, { status: 400, param: 'response_format' }],
    [{}, { response_format: { type: 'json_object' } }, { status: 400, param: 'messages' }],
    [{}, { messages: [] }, { status: 400, param: 'messages' }],
  ])('is refused with %j for %j', async (settings, fields, error) => {
    const simulator = await simulatorFor(settings);
    await expect(ask(simulator, fields)).rejects.toMatchObject(error);
    expect(simulator.bill().billed).toBe(0);
  });

  test('retries a 429 when it is told to', async () => {
    const simulator = await simulatorFor({ tpm: 60_000 });
    await ask(simulator, { max_tokens: 1300 });
    await openAiSdk(simulator).chat.completions.create({ model: 'gpt-4o', messages }, { maxRetries: 2 });
    expect(simulator.bill().billed).toBe(2);
  });

  test("may send another vendor's model that vendor's parameters", async () => {
    await expect(ask(await simulatorFor(), { model: 'mistral-small', random_seed: 1 })).resolves.toHaveProperty(
      'usage',
    );
  });

  test('gets embeddings, within the limits', async () => {
    const { embeddings } = openAiSdk(await simulatorFor());
    const embed = (input, fields) =>
      embeddings.create({ model: 'text-embedding-3-small', input, dimensions: 20, ...fields });
    for (const fields of [{}, { encoding_format: 'float' }]) {
      const { data } = await embed(['a', 'b'], fields);
      expect(data.map(({ embedding }) => [...embedding])).toEqual(
        ['a', 'b'].map((text) => [...syntheticEmbedding(text, 20)]),
      );
    }
    const tooMuch = [['a', ''], Array(2049).fill('a'), '字'.repeat(10_000), Array(40).fill('字'.repeat(9000))];
    for (const input of tooMuch) await expect(embed(input)).rejects.toMatchObject({ status: 400 });
  });
});

describe('Azure', () => {
  test("answers OpenAI's SDK, and words its limits and errors in its own way", async () => {
    const simulator = await simulatorFor({ clock: manualClock(), rpm: 30, models: ['mine'] });
    const ask = (model) => azureSdk(simulator).chat.completions.create({ model, messages });
    const { data, response } = await ask('mine').withResponse();
    expect([data.choices[0].message.content, response.headers.get('x-ratelimit-reset-requests')]).toEqual([
      answer,
      '2',
    ]);
    await expect(ask('mine')).rejects.toMatchObject({ status: 429, code: '429' });
    await expect(ask('other')).rejects.toMatchObject({ status: 404, code: 'DeploymentNotFound' });
  });

  test('takes its key in api-key', async () => {
    const simulator = await simulatorFor({ apiKey: 'key' });
    const statusWith = async (key) => (await chat(simulator, 'a', {}, { headers: { 'api-key': key } })).status;
    expect([await statusWith('key'), await statusWith('other')]).toEqual([200, 401]);
  });
});

describe("Anthropic's SDK", () => {
  const ask = (simulator, fields) =>
    anthropicSdk(simulator).messages.create({ model: 'claude-haiku-4-5', max_tokens: 50, messages, ...fields });
  const structured = (schema) => ({ output_config: { format: { type: 'json_schema', schema } } });

  test('gets plain, cut and structured answers, and its limits', async () => {
    const simulator = await simulatorFor({ apiKey: 'key', inputTpm: 600_000 });
    const { data, response } = await ask(simulator, { system: 'Be brief.' }).withResponse();
    expect(data).toMatchObject({ stop_reason: 'end_turn', content: [{ type: 'text', text: answer }] });
    expect(response.headers.get('anthropic-ratelimit-input-tokens-remaining')).toBe('10000');
    expect(response.headers.get('anthropic-ratelimit-input-tokens-reset')).toMatch(/^\d{4}-.*Z$/);
    expect(await ask(simulator, { max_tokens: 1 })).toMatchObject({
      stop_reason: 'max_tokens',
      usage: { output_tokens: 1 },
    });
    expect(JSON.parse((await ask(simulator, structured(schema))).content[0].text)).toEqual({ note: answer });
  });

  test.each([
    [{ apiKey: 'other' }, {}, 401, 'authentication_error'],
    [{ outage: 'unavailable' }, {}, 529, 'overloaded_error'],
    [{ outage: 'no_credit' }, {}, 402, 'billing_error'],
    [{ contextTokens: 5 }, {}, 400, 'prompt is too long'],
    [{}, { max_tokens: undefined }, 400, 'max_tokens: Field required'],
    [{}, { temperature: 0 }, 400, 'temperature: Extra inputs'],
    [{}, { messages: [{ role: 'system', content: 'a' }] }, 400, 'messages.0.role'],
    [{}, { messages: [{ role: 'user', content: ' ' }] }, 400, 'non-whitespace'],
    [{}, structured(bounded), 400, "'maximum' is not permitted"],
  ])('is refused with %j for %j', async (settings, fields, status, words) => {
    const refused = ask(await simulatorFor(settings), fields);
    await expect(refused).rejects.toMatchObject({ status, message: expect.stringContaining(words) });
  });

  test('a request without a version is refused', async () => {
    const { body } = await post(`${(await simulatorFor()).url}/messages`, { model: 'm', max_tokens: 9, messages });
    expect(body.error.message).toContain('anthropic-version');
  });
});

describe("Bedrock's SDK", () => {
  const request = { modelId: 'us.amazon.nova-lite-v1:0', messages: [{ role: 'user', content: [{ text: 'hello' }] }] };
  const ask = (simulator, fields) =>
    new BedrockRuntimeClient(bedrockSettings(simulator)).send(new ConverseCommand({ ...request, ...fields }));
  const structured = (schema) => ({
    outputConfig: {
      textFormat: { type: 'json_schema', structure: { jsonSchema: { name: 'a', schema: JSON.stringify(schema) } } },
    },
  });

  test('gets plain, cut and structured answers for a valid signature', async () => {
    const simulator = await simulatorFor({ apiKey: 'key', models: [request.modelId] });
    expect(await ask(simulator)).toMatchObject({
      stopReason: 'end_turn',
      output: { message: { content: [{ text: answer }] } },
    });
    expect(await ask(simulator, { inferenceConfig: { maxTokens: 1 } })).toMatchObject({ stopReason: 'max_tokens' });
    expect(JSON.parse((await ask(simulator, structured(schema))).output.message.content[0].text)).toEqual({
      note: answer,
    });
  });

  test.each([
    [{ apiKey: 'other' }, {}, 'UnrecognizedClientException'],
    [{ outage: 'throttled' }, {}, 'ThrottlingException'],
    [{ outage: 'unavailable' }, {}, 'ServiceUnavailableException'],
    [{ models: [] }, {}, 'ValidationException'],
    [{}, { system: [{ text: '' }] }, 'ValidationException'],
    [{}, structured(bounded), 'ValidationException'],
  ])('is refused with %j for %j', async (settings, fields, name) => {
    await expect(ask(await simulatorFor(settings), fields)).rejects.toMatchObject({ name });
  });
});

test('a body that is not JSON, and a path that does not exist, get errors', async () => {
  const { url } = await simulatorFor();
  expect((await fetch(`${url}/chat/completions`, { method: 'POST', body: '{' })).status).toBe(400);
  expect((await fetch(`${url}/nothing`)).status).toBe(404);
});
