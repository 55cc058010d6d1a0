import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { ratesIn, retryAfterIn } from '../../../src/tasks/headers.ts';
import { simulatorFor } from '../../support/simulator.ts';
import { completion, promptTask, serve } from '../support.ts';

const verdictOf = (reply) => reply.error?.kind ?? reply.reason ?? reply.cause ?? reply.outcome;
const error = (status, fields, headers) => ({ status, headers, body: { error: fields } });
const overContext = (how) => error(400, { message: `The maximum context length is 4096 tokens. However, ${how}.` });

async function replyTo(response, job = {}) {
  const { url, requests } = await serve(() => response);
  const reply = await (await promptTask(url, job)).ask({ text: 'Hello' });
  expect(requests).toHaveLength(1);
  return reply;
}

describe.each([
  ['openai/gpt-4o-mini', '/v1'],
  ['azure/prod', '/openai/v1'],
  ['gemini/flash', '/v1beta/openai'],
  ['anthropic/claude-haiku-4-5', '/v1'],
  ['bedrock/nova', ''],
])("%s's own words", (model, path) => {
  test.each([
    [{ failure: 'bad_key' }, /^auth$/],
    [{ failure: 'unknown_model' }, /^unknown_model$/],
    [{ failure: 'no_credit' }, /^no_credit$/],
    [{ failure: 'daily_quota' }, model.startsWith('anthropic') ? /^no_credit$/ : /^daily_quota$/],
    [{ failure: 'throttled' }, /^throttled$/],
    [{ failure: 'too_long' }, /^too_long$/],
    [{ failure: 'content_filter' }, /^content_filter$/],
    [{ failure: 'server_error' }, /^error$/],
    [{ failure: 'unavailable' }, /^unavailable$/],
    [{ failure: 'dropped' }, /^dropped$/],
    [{ stop: 'length' }, /^truncated$/],
    [{ stop: 'refusal' }, /^(refusal|content_filter)$/],
    [{ text: ' ' }, /^empty$/],
  ])('%j', async (scripted, verdict) => {
    const simulator = await simulatorFor({ script: () => scripted });
    const { ask } = await promptTask(new URL(simulator.url).origin + path, { model });
    const reply = await ask({ text: 'Hello' });
    expect(verdictOf(reply), JSON.stringify(reply)).toMatch(verdict);
    expect(reply.billed ?? false).toBe(simulator.bill().billed === 1);
  });
});

test.each([
  ['no_credit', error(429, { code: 'project_spend_limit_exceeded', message: 'Limit' })],
  ['no_credit', error(429, { type: 'rate_limit_error', details: { error_code: 'enforced_spend_limit_reached' } })],
  ['no_credit', error(400, { message: 'You have reached your specified API usage limits.' })],
  ['no_credit', error(402, { message: 'Payment required' })],
  ['no_credit', error(200, { code: 402, message: 'Payment required' })],
  ['throttled', error(402, { metadata: { reason: 'in_flight_budget_exhausted' } })],
  ['throttled', error(200, { code: 429, message: 'Upstream is busy' })],
  [
    'throttled',
    error(429, { message: 'You exceeded your current quota.', details: [{ quotaId: 'RequestsPerMinute' }] }),
  ],
  ['throttled', { status: 429, body: { message: 'Too many tokens, please wait before trying again.' } }],
  ['daily_quota', { status: 429, body: [{ error: { details: [{ violations: [{ quotaId: 'RequestsPerDay' }] }] } }] }],
  ['too_long', error(429, { message: 'Request too large for gpt-4o on tokens per min (TPM): Limit 30000' })],
  [
    'too_long',
    error(400, { message: "'max_tokens' is too large. This model's maximum context length is 4096 tokens" }),
  ],
  ['too_long', error(500, { message: 'input (600 tokens) is too large to process. increase the physical batch size' })],
  ['too_long', overContext('you requested 5000 tokens (4000 in the messages, 1000 in the completion)')],
  ['rejected_request', overContext('you requested 9010 tokens (10 in the messages, 9000 in the completion)')],
  ['rejected_request', overContext('you requested about 4106 tokens (10 of text input, 4096 in the output)')],
  ['too_long', { status: 413, body: '<h1>Entity Too Large</h1>' }],
  [
    'content_filter',
    error(403, { message: 'Your input was flagged', metadata: { flagged_input: 'insufficient funds' } }),
  ],
  [
    'truncated',
    error(400, { message: 'Could not finish the message because max_tokens or model output limit was reached.' }),
  ],
  ['rejected_request', error(400, { message: 'User location is not supported.', status: 'FAILED_PRECONDITION' })],
  ['rejected_request', error(400, { code: 'OperationNotSupported', message: 'It does not work with the model.' })],
  ['rejected_request', { status: 400, body: { message: 'Operation not allowed' } }],
  ['rejected_request', { status: 400, body: { message: 'The maximum tokens you requested exceeds the model limit' } }],
  ['rejected_request', { status: 400, body: { message: "This model doesn't support system messages." } }],
  ['auth', error(403, { message: 'Country not supported' })],
  ['rejected_request', error(400, { message: 'max_completion_tokens is too large: 900000', param: null })],
  ['rejected_request', error(400, { message: 'Only the default is supported', param: 'temperature' })],
  ['rejected_request', { status: 422, body: { detail: [{ type: 'extra_forbidden', loc: ['body', 'foo'] }] } }],
  ['rejected_request', { status: 501, body: 'Not implemented' }],
  ['http_error', error(400, { message: 'Invalid character in the text', param: 'messages' })],
  ['http_error', { status: 422, body: { detail: [{ msg: 'bad text', input: 'the temperature is per day' }] } }],
  ['http_error', error(500, { message: 'Never again' }, { 'x-should-retry': 'false' })],
  ['error', error(400, { message: 'Once more' }, { 'x-should-retry': 'true' })],
  ['error', { status: 408, body: '' }],
  ['error', error(500, { message: 'Bad gateway for the context window service' })],
  ['crowded', error(500, { message: 'Context size has been exceeded.' })],
  ['unavailable', { status: 502, body: '<html>Bad gateway</html>' }],
  ['unavailable', error(200, { code: 502, message: 'Upstream failed' })],
  ['unavailable', error(200, { code: '503', message: 'Upstream failed' })],
  ['unavailable', error(200, { type: 'overloaded_error', message: 'Overloaded' })],
  ['error', error(200, { type: 'server_error', message: 'Sorry' })],
  ['too_long', error(200, { code: 400, message: 'The prompt is too long' })],
  ['provider_error', error(200, { code: 400, message: 'Upstream refused' })],
  ['dropped', { body: '\n   \n' }],
  ['provider_error', error(200, { message: 'The model that was asked is not found in a good mood' })],
  ['unavailable', completion('Half an', { finish_reason: 'error', error: { code: 502, message: 'Upstream failed' } })],
  ['provider_error', { body: { status: 'ok' } }],
  ['not_json', { body: '<html>Sign in</html>' }],
  ['not_json', { body: '{"choices": [' }],
  ['error', { status: 500, body: `{"error": ${'['.repeat(50_000)}${']'.repeat(50_000)}}` }],
  ['provider_error', { body: { choices: [] } }],
  ['empty', { body: { choices: [], usage: { prompt_tokens: 7, completion_tokens: 0 } } }],
  ['empty', completion(null)],
  ['truncated', completion('', { finish_reason: 'length' })],
  ['truncated', completion('Half', { finish_reason: 'model_length' })],
  ['content_filter', completion(null, { finish_reason: 'content_filter: PROHIBITED_CONTENT' })],
  ['answered', completion([{ type: 'thinking' }, { type: 'text', text: 'Hi' }])],
  ['oversized_reply', completion('x'.repeat(9 * 2 ** 20))],
])('%s: case %#', async (verdict, response) => {
  expect(verdictOf(await replyTo(response, { params: { temperature: 0 } }))).toBe(verdict);
});

test("Groq's 400 for one bad generation has the row asked again, in the same format", async () => {
  const fields = {
    message: "Failed to generate JSON. Please adjust your prompt. See 'failed_generation' for more details.",
    code: 'json_validate_failed',
    failed_generation: '{"spam": maybe',
  };
  expect(
    await replyTo(error(400, fields), { schema: { type: 'object', properties: { spam: { type: 'boolean' } } } }),
  ).toMatchObject({
    askAgain: true,
    error: { kind: 'invalid_answer', raw: '{"spam": maybe' },
  });
});

test('a refusal that one row could cause carries an error for it, and spent credit does not', async () => {
  const { rowError } = await replyTo({ status: 403, body: 'Blocked' });
  expect(rowError).toMatchObject({ http_status: 403, raw: 'Blocked' });
  expect((await replyTo(error(402, { message: 'Payment required' }))).rowError).toBeUndefined();
});

test('a parameter that the model does not take pauses the run', async () => {
  const simulator = await simulatorFor();
  for (const model of ['openai/o3', 'anthropic/claude-opus-4-7']) {
    const reply = await (await promptTask(simulator.url, { model, params: { temperature: 0 } })).ask({ text: 'Hello' });
    expect(reply).toMatchObject({ reason: 'rejected_request', message: expect.stringContaining('temperature') });
  }
});

test.each([{}, { system: '{{text}}' }, { prompt: undefined, embed: '{{text}}' }])(
  'half an emoji does not make the request invalid JSON for the provider: %j',
  async (job) => {
    const { url, requests } = await serve(() => completion('Hi'));
    await (await promptTask(url, job)).ask({ text: '🎉 cut \ud83c' });
    expect(requests[0].body).toContain('🎉 cut \ufffd');
    expect(requests[0].body).not.toContain('\\ud83c');
  },
);

test('a billed failure keeps its text and its usage', async () => {
  expect(await replyTo(completion('Half an', { finish_reason: 'length' }))).toMatchObject({
    billed: true,
    error: { raw: 'Half an', http_status: 200 },
    usage: { inputTokens: 7, outputTokens: 3 },
  });
});

test.each(['openai/a', 'anthropic/a', 'bedrock/a'])('no reply makes %s throw', async (model) => {
  const { task } = await promptTask('http://127.0.0.1:9', { model });
  const keys = [
    'choices',
    'message',
    'content',
    'text',
    'type',
    'usage',
    'error',
    'code',
    'output',
    'refusal',
    'finish_reason',
    'stop_reason',
    'toString',
  ];
  const { value } = fc.letrec((tie) => ({
    value: fc.oneof(
      { maxDepth: 5 },
      fc.constantFrom(null, 1, 'text', true),
      fc.array(tie('value'), { maxLength: 2 }),
      fc.dictionary(fc.constantFrom(...keys), tie('value'), { size: 'large', maxKeys: 6 }),
    ),
  }));
  await fc.assert(
    fc.asyncProperty(fc.constantFrom(200, 400, 429, 500), value, async (status, body) => {
      const outcome = await task.read({ status, headers: {}, text: JSON.stringify(body) }, 1);
      expect(outcome.values?.[0] ?? outcome.error?.message ?? outcome.message).toBeTypeOf('string');
    }),
    { seed: 1, numRuns: 1500 },
  );
});

const NOW = Date.UTC(2026, 0, 1);

test.each([
  [{ 'retry-after': '2' }, 2000],
  [{ 'retry-after': '0.5' }, 500],
  [{ 'retry-after': '9', 'retry-after-ms': '250' }, 250],
  [{ 'retry-after': '1m30.5s' }, 90_500],
  [{ 'retry-after': 'Thu, 01 Jan 2026 00:00:30 GMT' }, 30_000],
  [{ 'retry-after': 'Thu, 01 Jan 2026 05:00:30 GMT', date: 'Thu, 01 Jan 2026 05:00:20 GMT' }, 10_000],
  [{ 'retry-after': 'Wed, 31 Dec 2025 00:00:00 GMT' }, 0],
  [{ 'x-ratelimit-remaining': '0', 'x-ratelimit-reset': String(NOW / 1000 + 4) }, 4000],
  [{ 'x-ratelimit-remaining': '0', 'x-ratelimit-reset': String(NOW + 300) }, 300],
  [{ 'x-ratelimit-remaining': '7', 'x-ratelimit-reset': '60' }, undefined],
  [{ 'retry-after': '-1' }, undefined],
  [{ 'retry-after': 'soon' }, undefined],
])('%j means a wait of %s ms', (headers, expected) => {
  expect(retryAfterIn(headers, NOW)).toBe(expected);
});

test('a wait is read from the headers or the body', async () => {
  expect((await replyTo(error(503, {}, { 'retry-after': '3' }))).retryAfterMs).toBe(3000);
  expect((await replyTo(error(429, { retry_after: 15 }))).retryAfterMs).toBe(15_000);
  expect((await replyTo(error(429, { details: [{ retryDelay: '27s' }] }))).retryAfterMs).toBe(27_000);
});

test.each([
  ['openai/a', { rpm: 600, tpm: 900_000 }],
  ['anthropic/a', { rpm: 600, inputTpm: 900_000, outputTpm: 300_000 }],
])("%s's stated limits come with the reply", async (model, limits) => {
  const simulator = await simulatorFor(limits);
  expect((await (await promptTask(simulator.url, { model, maxTokens: 50 })).ask({ text: 'Hello' })).rates).toEqual(
    limits,
  );
});

test.each([
  [{ 'x-ratelimit-limit-requests': '-1', 'x-ratelimit-limit-tokens': '0' }, undefined],
  [
    { 'x-ratelimit-limit-req-minute': '60', 'x-ratelimit-limit-tokens-minute': '500' },
    { rpm: 60, tpm: 500 },
  ],
  [{ 'x-ratelimit-limit-tokens': '900', 'x-ratelimit-limit-project-tokens': '400' }, { tpm: 400 }],
])('%j states the limits %j', (headers, expected) => {
  expect(ratesIn(headers)).toEqual(expected);
});
