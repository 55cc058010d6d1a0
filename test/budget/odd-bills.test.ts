import { expect, test } from 'vitest';
import { completion, serve, texts, workspace } from '../tasks/support.ts';

const usage = { prompt_tokens: 10, completion_tokens: 1000 };
const USD_PER_CALL = 0.101;
const answer = completion('Lyon').body;

/** Every call costs the same, and the budget covers four. */
async function spend(body: object, model = 'openai/gpt-4o-mini') {
  const { url, requests } = await serve(() => ({ body }));
  const price = { input: 100, output: 100 };
  const job = workspace({ model, baseUrl: url, prompt: '{{text}}', maxTokens: 1000, price, budget: 0.5 });
  const summary = await job.go(texts(12));
  expect([summary.status, requests.length]).toEqual(['paused', 4]);
  return summary;
}

test('an error inside a 200 is billed for the tokens that it states', async () => {
  const summary = await spend({ error: { code: 502, message: 'Upstream error' }, usage });
  expect(summary.cost_usd).toBeCloseTo(4 * USD_PER_CALL, 9);
});

test.each([
  ['openai/gpt-4o-mini', { ...answer, usage: { prompt_tokens: 0, completion_tokens: 0, total_tokens: 0 } }],
  [
    'anthropic/claude-haiku-4-5',
    {
      content: [{ type: 'text', text: 'Lyon' }],
      stop_reason: 'end_turn',
      usage: { input_tokens: 0, output_tokens: 0 },
    },
  ],
])('an answer of %s that counts only zeros is not taken for free', async (model, body) => {
  expect(await spend(body, model)).toMatchObject({ ok: 4, cost_usd: null });
});

test('an answer that is broken off without a count is not taken for free', async () => {
  const { choices } = completion('Half', { finish_reason: 'abort' }).body;
  expect(await spend({ choices })).toMatchObject({ ok: 0, cause: expect.stringContaining('budget') });
});
