import { calcPrice } from '@pydantic/genai-prices';
import { expect, onTestFinished, test, vi } from 'vitest';
import { resolveJob } from '../../../src/job/resolve.ts';
import { syntheticText } from '../../../src/simulator/provider/answer.ts';
import { priceFor } from '../../../src/tasks/model/price.ts';
import { simulatorFor } from '../../support/simulator.ts';
import { completion, promptTask, serve, taskFor } from '../support.ts';

const KEY = 'sk-test-0123456789';
const UNUSED = 'http://127.0.0.1:9';
const SCHEMA = {
  type: 'object',
  properties: {
    has_pii: { type: 'boolean' },
    pii_types: { type: 'array', items: { enum: ['email', 'phone'] }, maxItems: 5 },
    confidence: { type: 'number' },
  },
  required: ['has_pii'],
};
const bearer = { authorization: `Bearer ${KEY}` };

test.each([
  ['openai/gpt-4o-mini', 'OPENAI_API_KEY', '/v1/chat/completions', bearer, { max_completion_tokens: 200 }],
  ['openrouter/meta/llama', 'OPENROUTER_API_KEY', '/v1/chat/completions', bearer, { model: 'meta/llama' }],
  ['mistral/small', 'MISTRAL_API_KEY', '/v1/chat/completions', bearer, { max_tokens: 200 }],
  ['gemini/flash', 'GEMINI_API_KEY', '/v1/chat/completions', bearer, { max_tokens: 200 }],
  ['together/qwen', 'TOGETHER_API_KEY', '/v1/chat/completions', bearer, { max_tokens: 200 }],
  ['ollama/llama3:8b', 'OLLAMA_API_KEY', '/v1/chat/completions', bearer, { max_tokens: 200 }],
  ['vllm/qwen', 'VLLM_API_KEY', '/v1/chat/completions', bearer, { max_tokens: 200 }],
  ['azure/prod', 'AZURE_OPENAI_API_KEY', '/openai/v1/chat/completions', { 'api-key': KEY }, { model: 'prod' }],
  ['databricks/llama', 'DATABRICKS_TOKEN', '/serving-endpoints/chat/completions', bearer, { max_tokens: 200 }],
  ['snowflake/llama', 'SNOWFLAKE_PAT', '/api/v2/cortex/v1/chat/completions', bearer, { max_completion_tokens: 200 }],
  ['anthropic/claude-haiku-4-5', 'ANTHROPIC_API_KEY', '/v1/messages', { 'x-api-key': KEY }, { max_tokens: 200 }],
  [
    'bedrock/nova:0',
    'AWS_BEARER_TOKEN_BEDROCK',
    '/model/nova%3A0/converse',
    bearer,
    { inferenceConfig: { maxTokens: 200 } },
  ],
])('%s answers text and schema jobs', async (model, keyVariable, path, headers, body) => {
  const calls = [];
  const simulator = await simulatorFor({ apiKey: KEY, script: (call) => void calls.push(call) });
  const hasOwnHost = /^(openai|openrouter|mistral|gemini|together)/.test(model);
  const baseUrl = hasOwnHost ? `${simulator.url}/` : new URL(simulator.url).origin;
  const job = { model, maxTokens: 200, system: 'Be brief.' };
  const environment = { variables: { [keyVariable]: `${KEY}\n` } };

  const reply = await (await promptTask(baseUrl, job, environment)).ask({ text: 'Hello' });
  const { inputTokens, outputTokens } = simulator.bill();
  expect(reply).toMatchObject({ values: [syntheticText('Hello')], usage: { inputTokens, outputTokens } });
  expect(calls[0]).toMatchObject({ request: { path, headers }, body });
  expect(JSON.stringify(calls[0].body)).toContain('Be brief.');

  const typed = await promptTask(baseUrl, { ...job, schema: SCHEMA }, environment);
  expect(await typed.ask({ text: 'Hello' })).toMatchObject({ values: [{ has_pii: expect.any(Boolean) }] });
  expect(JSON.stringify(calls[1].body)).toContain('json_schema');
  expect(typed.warnings).toEqual([]);
});

test('nothing is sent by default, and no key is needed for a baseUrl', async () => {
  const { url, requests } = await serve(() => completion('Hi'));
  const { task, ask } = await promptTask(`${url}/v1/chat/completions?api-version=1`);
  await task.check();
  expect(await ask({ text: 'Hello' })).toMatchObject({ values: ['Hi'], model: 'served-model' });
  expect(JSON.parse(requests[0].body)).toEqual({
    model: 'gpt-4o-mini',
    messages: [{ role: 'user', content: 'Hello' }],
  });
  expect(requests[0].url).toBe('/v1/chat/completions?api-version=1');
  expect(requests[0].headers).not.toHaveProperty('authorization');
  expect(task.maxOutputTokens).toBeUndefined();
});

test.each([
  ['mistral/small', { params: { seed: 7 } }, { random_seed: 7 }],
  [
    'openrouter/a/b',
    { schema: SCHEMA, params: { provider: { sort: 'price' } } },
    { provider: { require_parameters: true, sort: 'price' } },
  ],
  [
    'anthropic/a',
    { schema: SCHEMA, params: { output_config: { effort: 'low' } } },
    { max_tokens: 4096, output_config: { effort: 'low', format: {} } },
  ],
  [
    'bedrock/a',
    { maxTokens: 9, params: { temperature: 0, top_k: 5, guardrailConfig: { guardrailIdentifier: 'g' } } },
    {
      inferenceConfig: { maxTokens: 9, temperature: 0 },
      additionalModelRequestFields: { top_k: 5 },
      guardrailConfig: { guardrailIdentifier: 'g' },
    },
  ],
  ['bedrock/a', { params: { max_tokens: 9 } }, { inferenceConfig: { maxTokens: 9 } }],
])('%s gets params where it wants them', async (model, job, expected) => {
  const { url, requests } = await serve(() => completion('Hi'));
  await (await promptTask(url, { model, ...job })).ask({ text: 'Hello' });
  expect(JSON.parse(requests[0].body)).toMatchObject(expected);
});

test("Bedrock is signed with the role's credentials when there is no key", async () => {
  const simulator = await simulatorFor({ apiKey: process.env.AWS_SECRET_ACCESS_KEY });
  const { ask } = await promptTask(simulator.url, { model: 'bedrock/arn:aws:bedrock:us-east-1:1:profile/a.b-v1:0' });
  expect(await ask({ text: 'Grüße' })).toMatchObject({ values: [syntheticText('Grüße')] });
  simulator.configure({ apiKey: 'another secret' });
  expect(await ask({ text: 'Hello' })).toMatchObject({
    reason: 'auth',
    message: expect.stringContaining('bedrock:InvokeModel'),
  });
});

test("a role's session token is taken out of an error that quotes the request", async () => {
  onTestFinished(() => vi.unstubAllEnvs());
  vi.stubEnv('AWS_SESSION_TOKEN', 'session/0123456789');
  const { url } = await serve(({ headers }) => ({ status: 403, body: { message: headers['x-amz-security-token'] } }));
  const { message } = await (await promptTask(url, { model: 'bedrock/nova' })).ask({ text: 'Hello' });
  expect(message).toMatch(/HTTP 403: \$\{AWS_SESSION_TOKEN\}$/);
});

test.each([
  [{ model: 'opnai/gpt-4o', baseUrl: undefined }, /unknown provider "opnai". Use one of openai,/],
  [{ model: 'azure/prod', baseUrl: undefined }, /azure needs a baseUrl, such as https:\/\/<your host>\/openai\/v1/],
  [{ baseUrl: 'http://user:word@127.0.0.1:9' }, /must not hold a user name/],
  [{ baseUrl: 'http://127.0.0.1:port' }, /not a valid URL/],
  [{ params: { stream: true } }, /params.stream cannot be used/],
  [{ params: { n: 3 } }, /params.n cannot be used/],
  [{ maxTokens: 5, params: { max_tokens: 9 } }, /maxTokens sets it/],
  [{ model: 'anthropic/claude', prompt: undefined, embed: '{{text}}' }, /no embeddings from anthropic/],
])('%j is refused before any call', async (job, message) => {
  await expect(promptTask(UNUSED, job)).rejects.toMatchObject({
    name: 'InvalidInputError',
    message: expect.stringMatching(message),
  });
});

test('a key that the job names must be set, and be one line', async () => {
  const check = async (variables) => (await promptTask(UNUSED, { apiKeyEnv: 'MY_KEY' }, { variables })).task.check();
  await expect(check({})).rejects.toThrow('MY_KEY is not set. Set MY_KEY in the environment.');
  await expect(check({ MY_KEY: 'two\nlines' })).rejects.toThrow(/^MY_KEY in the environment holds a line break/);
});

test('identity covers what decides an answer, and nothing else', async () => {
  const identity = async (job) => JSON.stringify((await promptTask(UNUSED, job)).task.sent);
  const changes = [
    {},
    { model: 'openai/o3' },
    { baseUrl: `${UNUSED}/v2` },
    { maxTokens: 5 },
    { params: { seed: 1 } },
    { schema: SCHEMA },
  ];
  expect(new Set(await Promise.all(changes.map(identity))).size).toBe(changes.length);
  const same = {
    baseUrl: [`${UNUSED}/`, `${UNUSED}1`],
    mode: 'batch',
    budget: 5,
    apiKeyEnv: 'OTHER',
    retry: { attempts: 1 },
  };
  expect(await identity(same)).toBe(await identity({}));
});

test.each([
  ['openai/gpt-4o-mini', 'openai'],
  ['anthropic/claude-sonnet-4-5', 'anthropic'],
  ['gemini/gemini-2.5-pro', 'google'],
])('%s costs what the price library computes, in each tier and mode', async (model, providerId) => {
  const price = await priceFor(resolveJob({ model, baseUrl: UNUSED, prompt: 'a' }));
  for (const inputTokens of [1000, 200_000, 200_001]) {
    for (const mode of ['sync', 'batch']) {
      const usage = { input_tokens: inputTokens, output_tokens: 50, cache_read_tokens: 300, cache_write_tokens: 200 };
      const options = { providerId, priceContext: mode === 'batch' ? { processing: 'batch' } : undefined };
      expect(price({ inputTokens, outputTokens: 50, cacheReadTokens: 300, cacheWriteTokens: 200 }, mode)).toBeCloseTo(
        calcPrice(usage, model.split('/')[1], options).total_price,
        10,
      );
    }
  }
});

test("the job's price wins over the list, a reply's own cost over both, and an unknown one is not zero", async () => {
  const priceOf = (job) => priceFor(resolveJob({ baseUrl: UNUSED, prompt: 'a', ...job }));
  const usage = { inputTokens: 1e6, outputTokens: 1e6 };
  const own = await priceOf({ model: 'openai/gpt-4o-mini', price: { input: 1, output: 2 } });
  expect([own(usage, 'sync'), own(usage, 'batch')]).toEqual([3, 1.5]);
  for (const price of [own, await priceOf({ model: 'openrouter/openai/gpt-4o-mini' })]) {
    expect(price({ ...usage, costUsd: 9 }, 'sync')).toBe(9);
  }
  for (const model of ['openai/no-such-model', 'ollama/gpt-4o', 'my-proxy/gpt-4o', 'openai/whisper-1']) {
    expect(await priceOf({ model })).toBeUndefined();
  }
});

test('embeddings come back in order, from base64 or from numbers', async () => {
  const simulator = await simulatorFor();
  const embed = async (model, ...texts) => {
    const { ask } = await taskFor({ model, baseUrl: simulator.url, embed: '{{text}}', params: { dimensions: 8 } });
    return (await ask(...texts.map((text) => ({ text })))).values;
  };
  const [a, b] = await embed('openai/text-embedding-3-small', 'a', 'b');
  expect(a).toBeInstanceOf(Float32Array);
  expect(a).toHaveLength(8);
  expect(a).not.toEqual(b);
  expect(await embed('vllm/text-embedding-3-small', 'b', 'a')).toEqual([b, a]);
});

test.each([
  [
    [
      { index: 1, embedding: [2] },
      { index: 0, embedding: [1] },
    ],
    { values: [Float32Array.of(1), Float32Array.of(2)] },
  ],
  [[{ index: 0, embedding: [1] }], { error: { kind: 'provider_error' } }],
  [
    [
      { index: 0, embedding: [1] },
      { index: 0, embedding: [2] },
    ],
    { error: { kind: 'provider_error' } },
  ],
  [
    [
      { index: 0, embedding: [1] },
      { index: 1, embedding: [null] },
    ],
    { error: { kind: 'provider_error' } },
  ],
])('embeddings are joined to their texts by index: %j', async (data, expected) => {
  const { url } = await serve(() => ({ body: { data } }));
  const { ask } = await taskFor({ model: 'openai/e', baseUrl: url, embed: '{{text}}' });
  expect(await ask({ text: 'a' }, { text: 'b' })).toMatchObject(expected);
});
