import { BedrockRuntimeClient, ConverseCommand } from '@aws-sdk/client-bedrock-runtime';
import { expect, test } from 'vitest';
import { sleep } from '../../src/clock.ts';
import { estimate } from '../../src/estimate/estimate.ts';
import { TokenMeter } from '../../src/quota/tokens.ts';
import { WarmUp } from '../../src/quota/warm-up.ts';
import { syntheticText } from '../../src/simulator/provider/answer.ts';
import { countTokens, cutToTokens } from '../../src/simulator/provider/tokens.ts';
import { batchRig, expectRows } from '../batch/support.ts';
import { answerTo, png } from '../media/support.ts';
import { anthropicSdk, bedrockSettings, openAiSdk } from '../simulator/sdks.ts';
import { simulatorFor } from '../support/simulator.ts';
import { virtualClock } from '../support/virtual-time.ts';
import { completion, promptTask, serve, texts, workspace } from '../tasks/support.ts';

const RULES = `${cutToTokens('Refunds are given within thirty days of a purchase\n'.repeat(500), 3999)}\n`;
const SONNET = { model: 'anthropic/claude-sonnet-4-5', system: RULES, maxTokens: 50, mode: 'sync' };
const prices = { input: 3, output: 15 };
const variables = { AWS_BEARER_TOKEN_BEDROCK: 'key' };

test('a system prompt of 4,000 tokens over 1,000 short rows costs under a fifth', { tags: ['slow'] }, async () => {
  expect(countTokens(RULES)).toBe(4000);
  const rig = await batchRig({ rows: 1000, job: SONNET, prices });
  const summary = await rig.run();
  await expectRows(rig.out, 1000);
  const { usd, inputTokens, outputTokens } = rig.simulator.bill();
  const plainUsd = (inputTokens * prices.input + outputTokens * prices.output) / 1e6;
  expect(usd / plainUsd).toBeLessThan(0.2);
  expect(summary.cost_usd).toBeCloseTo(usd, 8);
  expect(summary.prompt_cache_saved_usd).toBeCloseTo(plainUsd - usd, 8);
  // Exactly one call wrote the cache.
  expect(plainUsd - usd).toBeCloseTo((4000 * 3 * (999 * 0.9 - 0.25)) / 1e6, 8);
  expect((await rig.run({ out: `${rig.out}2` })).prompt_cache_saved_usd).toBeUndefined();
});

test.each([
  ['a batch', { mode: 'batch' }, prices],
  ['a job with a price of its own', { price: { input: 2, output: 9 } }, { input: 2, output: 9 }],
])('%s shows its bill and its saving', async (_, keys, prices) => {
  const rig = await batchRig({ rows: 10, job: { ...SONNET, ...keys }, prices });
  const { cost_usd, prompt_cache_saved_usd } = await rig.run();
  expect(cost_usd).toBeCloseTo(rig.simulator.bill().usd, 10);
  expect(prompt_cache_saved_usd).toBeGreaterThan(2 * cost_usd);
});

test('the estimate counts on a marked prefix, hopes for an unmarked one, and knows of a short one', async () => {
  const rig = await batchRig({ rows: 100 });
  const estimateOf = (keys) =>
    estimate({ job: { prompt: '{{text}}', ...SONNET, ...keys }, input: rig.input, state: rig.state });
  const marked = await estimateOf({});
  const { tokens, saved_usd } = marked.prompt_cache;
  expect(saved_usd.low).toBeCloseTo((tokens * 3 * (99 * 0.9 - 0.25)) / 1e6, 8);
  expect(marked.cost_usd.sync.high).toBeCloseTo((marked.input_tokens * 3 + 100 * 50 * 15) / 1e6 - saved_usd.low, 5);

  const unmarked = (await estimateOf({ model: 'openai/gpt-5-mini' })).prompt_cache.saved_usd;
  expect(unmarked).toEqual({ low: 0, high: expect.closeTo((tokens * 0.25 * 99 * 0.9) / 1e6, 8) });
  const short = { model: 'anthropic/claude-haiku-4-5', system: RULES.slice(0, 12_000) };
  expect((await estimateOf(short)).prompt_cache).toBeNull();
});

const block = (type, text, mark) => ({ type, text, ...mark });
const EPHEMERAL = { cache_control: { type: 'ephemeral' } };
const BREAKPOINT = { prompt_cache_breakpoint: { mode: 'explicit' } };
const EXPLICIT = { model: 'gpt-5.6', prompt_cache_options: { mode: 'explicit' } };
const hello = { role: 'user', content: 'hello' };

test.each([
  [
    { model: 'anthropic/claude-sonnet-4-5' },
    (simulator) =>
      anthropicSdk(simulator).messages.create({
        model: 'claude-sonnet-4-5',
        max_tokens: 4096,
        system: [block('text', RULES, EPHEMERAL)],
        messages: [hello],
      }),
  ],
  [
    { model: 'bedrock/amazon.nova-lite-v1:0' },
    (simulator) =>
      new BedrockRuntimeClient({ region: 'us-east-1', ...bedrockSettings(simulator) }).send(
        new ConverseCommand({
          modelId: 'amazon.nova-lite-v1:0',
          system: [{ text: RULES }, { cachePoint: { type: 'default' } }],
          messages: [{ role: 'user', content: [{ text: 'hello' }] }],
        }),
      ),
  ],
  [
    { model: 'openai/gpt-5.6' },
    (simulator) =>
      openAiSdk(simulator).chat.completions.create({
        ...EXPLICIT,
        messages: [{ role: 'system', content: [block('text', RULES, BREAKPOINT)] }, hello],
      }),
  ],
  [
    { model: 'openai/gpt-5.6', api: 'responses' },
    (simulator) =>
      openAiSdk(simulator).responses.create({
        ...EXPLICIT,
        store: false,
        input: [{ role: 'system', content: [block('input_text', RULES, BREAKPOINT)] }, hello],
      }),
  ],
])('%j marks as its SDK does, and reads what that wrote', async (keys, sendWithSdk) => {
  const bodies = [];
  const simulator = await simulatorFor({ script: ({ body }) => void bodies.push(body) });
  await sendWithSdk(simulator);
  const { ask } = await promptTask(simulator.url, { system: RULES, ...keys }, { variables });
  expect((await ask({ text: 'hello' })).usage).toMatchObject({ cacheReadTokens: 4000, cacheWriteTokens: 0 });
  expect(bodies[1]).toEqual(bodies[0]);
});

const examples = [
  { role: 'user', content: RULES },
  { role: 'assistant', content: 'Noted.' },
];

test.each([
  ['the lines before a cell', { prompt: `${RULES}Text: {{text}}` }, 4000, `${RULES}Text: b`],
  ['a variable', { prompt: '${RULES}\n{{text}}' }, 4000, `${RULES}b`],
  ['a system prompt, up to its cell', { system: `${RULES}For {{text}}` }, 4000, 'b'],
  ['examples', { prompt: undefined, messages: [...examples, { role: 'user', content: '{{text}}' }] }, 4000, 'b'],
  ['nothing after a cell', { prompt: `{{text}}${RULES}` }, 0, `b${RULES}`],
  ['Claude at OpenRouter', { model: 'openrouter/anthropic/claude-sonnet-4.5', system: RULES }, 4000, 'b'],
])('caches %s', async (_, keys, cacheReadTokens, prompt) => {
  const simulator = await simulatorFor();
  const { ask } = await promptTask(simulator.url, { model: SONNET.model, ...keys }, { variables: { RULES } });
  await ask({ text: 'a' });
  expect(await ask({ text: 'b' })).toMatchObject({ values: [syntheticText(prompt)], usage: { cacheReadTokens } });
});

test('a prefix is marked before a file too', async () => {
  const simulator = await simulatorFor();
  const { task, render } = await promptTask(simulator.url, { model: SONNET.model, prompt: `${RULES}{{a | file}}` });
  const call = { key: 'key', ...(await render({ a: png(1).toString('base64') })) };
  const reply = await task.call([call], new AbortController().signal);
  expect(reply).toMatchObject({ values: [answerTo(RULES, png(1))], usage: { cacheWriteTokens: 4000 } });
});

test("GPT-5.6 is kept from writing each row's own text to the cache", async () => {
  const { ask } = await promptTask((await simulatorFor()).url, { model: 'openai/gpt-5.6' });
  expect((await ask({ text: RULES })).usage.cacheWriteTokens).toBeUndefined();
});

test.each([
  ['a short prompt', { ...SONNET, system: 'Be brief.' }],
  ['a model without a cache', { model: 'bedrock/meta.llama3-70b-instruct-v1:0', system: RULES }],
  ['a batch for Bedrock', { model: 'bedrock/amazon.nova-lite-v1:0', system: RULES, mode: 'batch' }],
  ['a job with marks of its own', { ...SONNET, params: { cache_control: { type: 'ephemeral', ttl: '1h' } } }],
])('%s gets no mark', async (_, keys) => {
  const { task, render } = await promptTask('http://127.0.0.1:9', keys);
  const { cache_control: _own, ...body } = task.codec.encode([render({ text: 'a' }).request.content], () => '');
  expect(JSON.stringify(body)).not.toMatch(/cache/i);
});

test('a gateway that refuses marks gets no more, and one that only quotes them does', async () => {
  const job = { model: 'openai/gpt-5.6', system: RULES };
  const refusal = (message) => ({ status: 400, body: { error: { message } } });
  const marksIn = ({ requests }) => requests.map(({ body }) => body.includes('prompt_cache'));

  const strict = await serve(({ body }) =>
    body.includes('prompt_cache') ? refusal("Unknown parameter: 'prompt_cache_options'") : completion('Yes'),
  );
  const { ask } = await promptTask(strict.url, job);
  for (const text of ['a', 'b']) expect((await ask({ text })).values).toEqual(['Yes']);
  expect(marksIn(strict)).toEqual([true, false, false]);

  const quoting = await serve(({ body }) => (body.includes('"bad"') ? refusal(body) : completion('Yes')));
  const other = await promptTask(quoting.url, job);
  for (const text of ['bad', 'good']) await other.ask({ text });
  expect(marksIn(quoting)).toEqual([true, false, true]);
});

test('reads take nothing from the quota where the provider says so', () => {
  const written = { inputTokens: 4020, outputTokens: 5, cacheWriteTokens: 4000 };
  const read = { inputTokens: 4020, outputTokens: 5, cacheReadTokens: 4000 };
  for (const [skips, taken] of [
    [true, 20],
    [false, 4020],
  ]) {
    const meter = new TokenMeter('used', 50, skips);
    expect(meter.learn(4500, written).inputTpm).toBe(4020);
    expect(meter.predict(4500).inputTpm).toBeCloseTo(taken);
    expect(meter.learn(4500, read).inputTpm).toBe(taken);
  }
});

test('a quota that fits 150 whole prompts a minute serves 200 cached ones at once', { tags: ['slow'] }, async () => {
  const simulator = await simulatorFor({ inputTpm: 600_000 });
  const space = workspace({ prompt: '{{text}}', ...SONNET, baseUrl: simulator.url, limits: { inputTpm: 600_000 } });
  expect(await space.go(texts(200))).toMatchObject({ ok: 200 });
  const { timeline, throttled } = simulator.bill();
  expect(throttled).toBe(0);
  // Counting each prompt in full would take 80 seconds.
  expect(timeline.at(-1).at - timeline[0].at).toBeLessThan(20_000);
});

test.each([
  ['one call goes first', () => [1000, true], [0, 1000, 1000, 1000, 1000]],
  ['a slow answer is not waited for', () => [600_000, true], [0, 30_000, 30_000, 30_000, 30_000]],
  ['a call that fails hands over to the next', (call) => [1000, call > 0], [0, 1000, 2000, 2000, 2000]],
  ['three failures let the others go', () => [1000, false], [0, 1000, 2000, 3000, 3000]],
])('while the cache is cold, %s', async (_, fate, expected) => {
  const clock = virtualClock();
  const warmUp = new WarmUp(clock, new AbortController().signal);
  const sentAt = [];
  const call = async () => {
    const [ms, isServed] = fate(sentAt.push(clock.elapsed()) - 1);
    await sleep(clock, ms);
    return isServed;
  };
  await clock.finish(Promise.all(expected.map(() => warmUp.inTurn(call, (isServed) => isServed))));
  expect(sentAt).toEqual(expected);
});
