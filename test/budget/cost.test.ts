import { describe, expect, test } from 'vitest';
import { pricingFor } from '../../src/budget/pricing.ts';
import { estimate } from '../../src/index.ts';
import { resolveJob } from '../../src/job/resolve.ts';
import { priceFor } from '../../src/tasks/model/price.ts';
import { anthropicUsage, bedrockUsage, openAiUsage } from '../../src/tasks/model/providers/usage.ts';
import { readOutput } from '../support/duckdb.ts';
import { csvOf, workbench } from '../support/runs.ts';

const UNUSED = 'http://127.0.0.1:9/v1';
const jobOf = (keys) => resolveJob({ baseUrl: UNUSED, prompt: '{{text}}', ...keys });
const MILLION = { prompt_tokens: 1e6, completion_tokens: 1e6 };
const chat = (usage, more) => openAiUsage({ choices: [], usage: { ...MILLION, ...usage }, ...more });
const message = (usage) => anthropicUsage({ usage: { input_tokens: 0, output_tokens: 0, ...usage } });
const HAIKU = 'anthropic/claude-haiku-4-5';
const ROUTED = 'openrouter/openai/gpt-4o-mini';

test.each([
  ['the standard tier', 'openai/gpt-5-mini', chat({}, { service_tier: 'default' }), 2.25],
  ['flex', 'openai/gpt-5-mini', chat({}, { service_tier: 'flex' }), 1.125],
  ['priority', 'openai/gpt-5-mini', chat({}, { service_tier: 'priority' }), 4.05],
  ['priority on Azure', 'azure/gpt-5-mini', chat({}, { service_tier: 'priority' }), 4.05],
  ['flex that has no discount', 'groq/llama-3.3-70b-versatile', chat({}, { service_tier: 'flex' }), 1.38],
  ['cached input', 'openai/gpt-5-mini', chat({ prompt_tokens_details: { cached_tokens: 1e6 } }), 2.025],
  ['a stated cost', ROUTED, chat({ cost: 3, cost_details: { upstream_inference_cost: 2 } }), 3],
  ['an own key', ROUTED, chat({ cost: 0.1, is_byok: true, cost_details: { upstream_inference_cost: 2 } }), 2.1],
  ['an own key with no upstream cost', ROUTED, chat({ cost: 0, is_byok: true }), 0.75],
  ['a cost in ticks', 'xai/grok-3-mini', chat({ cost_in_usd_ticks: 25e9 }), 2.5],
  ['reasoning that only the total holds', 'xai/grok-3-mini', chat({ total_tokens: 4e6 }), 1.8],
  ['only a total', 'openai/text-embedding-3-small', openAiUsage({ usage: { total_tokens: 1e6 } }), 0.02],
  ['a cache write', HAIKU, message({ cache_creation_input_tokens: 1e6 }), 1.25],
  [
    'a cache write for an hour',
    HAIKU,
    message({ cache_creation_input_tokens: 2e6, cache_creation: { ephemeral_1h_input_tokens: 1e6 } }),
    3.25,
  ],
  ['searches', HAIKU, message({ server_tool_use: { web_search_requests: 3 } }), 0.03],
  [
    "Bedrock's priority",
    'bedrock/amazon.nova-lite-v1:0',
    bedrockUsage({ usage: { inputTokens: 1e6, outputTokens: 1e6 }, serviceTier: { type: 'priority' } }),
    0.525,
  ],
])('a reply is priced by %s', async (_, model, usage, usd) => {
  expect((await priceFor(jobOf({ model })))(usage, 'sync')).toBeCloseTo(usd, 9);
});

const taskWith = (maxOutputTokens) => ({ sent: { settings: {}, variables: {} }, maxOutputTokens });

test('a price that follows the clock is taken at the time of the call, and reserved at its dearest', async () => {
  const pricing = await pricingFor(jobOf({ model: 'deepseek/deepseek-chat', budget: 9 }), taskWith(1e6));
  const at = (hour) => pricing.costOf(chat(), { at: Date.UTC(2026, 11, 1, hour) });
  expect(at(12)).toBeCloseTo(1.37, 9);
  expect(at(20)).toBeCloseTo(0.685, 9);
  expect(pricing.worstCase({ mostTokens: 1e6 })).toBeCloseTo(1.37, 9);
});

test('a cap of -1 is no cap', async () => {
  const job = jobOf({ model: 'llamacpp/own', price: { input: 1, output: 1 }, budget: 1, params: { max_tokens: -1 } });
  await expect(pricingFor(job, taskWith(-1))).rejects.toThrow('Add maxTokens');
});

test('a reply that does not say how much was output counts at its worst', async () => {
  const choices = [{ message: { content: 'yes' }, finish_reason: 'stop' }];
  const bench = await workbench(50, {
    script: () => ({ reply: { status: 200, body: { choices, usage: { total_tokens: 1010 } } } }),
  });
  const summary = await bench.run({ budget: 1, maxTokens: 1000, price: { input: 1, output: 100 } });
  // Each call may have cost ten cents.
  expect(summary).toMatchObject({ status: 'paused', ok: 9, input_tokens: 9 * 1010 });
});

test('an estimate is for the tier that the job asks for', async () => {
  const { input, state, jobWith } = await workbench(5);
  const highOf = async (params) =>
    (await estimate({ job: jobWith({ model: 'openai/gpt-5-mini', maxTokens: 50, params }), input, state })).cost_usd
      .sync.high;
  expect((await highOf({ service_tier: 'flex' })) / (await highOf({ service_tier: 'auto' }))).toBeCloseTo(0.5, 2);
});

describe('a row that could cost more than the whole budget', () => {
  test.each([
    ['prompt', { maxTokens: 20 }],
    ['embed', { prompt: undefined, embed: '{{message}}' }],
  ])('is an error in a %s job, and the run goes on', async (_, keys) => {
    const bench = await workbench(0);
    bench.write(
      'rows.csv',
      csvOf(20, (row) => (row === 3 ? 'x'.repeat(20_000) : `message ${row}`)),
    );
    const summary = await bench.run({ ...keys, budget: 0.1, price: { input: 10, output: 10 } });
    expect(summary).toMatchObject({ ok: 19, error: 1, pending: 0 });
    const errors = await readOutput(bench.out, 'response_error.kind AS kind, response_error.message AS message');
    expect(errors[3]).toEqual({ kind: 'over_budget', message: expect.stringContaining('whole budget of $0.10') });
  });

  test('is not to blame when the budget covers no row at all', async () => {
    const summary = await (await workbench(5)).run({ budget: 0.1, maxTokens: 1e5, price: { input: 10, output: 10 } });
    expect(summary).toMatchObject({ status: 'paused', error: 0, cause: expect.stringContaining('up to $1.00') });
  });
});

describe('a bill with no knowable worst case', () => {
  const SEARCH = { tools: [{ type: 'web_search_20250305', name: 'web_search' }] };

  test.each([
    [
      'web search',
      { model: HAIKU, params: SEARCH },
      { input: 1, output: 5 },
      (row) => ({ webSearches: 1 + (row % 3), extraInputTokens: 4000 }),
    ],
    [
      'uncapped reasoning',
      { model: 'xai/grok-3-mini' },
      { input: 0.3, output: 0.5 },
      (row) => ({ reasoningTokens: 20_000 * (1 + (row % 3)) }),
    ],
  ])('is warned of, learned from one call and kept near the cap: %s', async (_, keys, prices, extras) => {
    const inFlight = [];
    const script = () => extras(inFlight.push(bench.simulator.bill().inFlight));
    const bench = await workbench(200, { prices, script, latencyMs: 10 });
    const warnings = [];
    const summary = await bench.run(
      { ...keys, maxTokens: 20, budget: 1 },
      { onWarning: (text) => warnings.push(text) },
    );
    const { usd } = bench.simulator.bill();
    expect(warnings[0]).toContain('is not a hard cap');
    expect(summary.cost_usd).toBeCloseTo(usd, 9);
    expect(usd).toBeLessThanOrEqual(1);
    expect(usd).toBeGreaterThan(0.95);
    expect([inFlight[1], inFlight.at(-1)]).toEqual([1, 1]);
    expect(Math.max(...inFlight)).toBeGreaterThan(2);
  });
});

test('a bill above its reservation raises the later ones, in the next run too', async () => {
  // A gateway adds a system prompt of its own, which makes each call cost ten cents.
  const price = { input: 10, output: 10 };
  const bench = await workbench(200, { prices: price, script: () => ({ extraInputTokens: 10_000 }), latencyMs: 10 });
  await bench.run({ price, maxTokens: 20, budget: 0.55, limits: { concurrency: 2 } });
  expect(bench.simulator.bill().billed).toBe(5);
  await bench.run({ price, maxTokens: 20, budget: 1.05, limits: { concurrency: 100 } });
  expect(bench.simulator.bill().billed).toBe(10);
});
