// Replies that providers really sent, from the recordings of https://github.com/pydantic/pydantic-ai (MIT), go through
// the built command. What each should come to is worked out here, with none of rowcall's code.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { calcPrice } from '@pydantic/genai-prices';
import { expect, test } from 'vitest';
import { readOutput } from '../../support/duckdb.ts';
import { startCli } from '../../support/runs.ts';
import { outsideData, scratchFolder } from '../../support/scratch.ts';
import { completion, serve } from '../support.ts';

const SLOW = { tags: ['slow'], timeout: 120_000 };
const PRICED_AS = { bedrock: 'aws', gemini: 'google' };
const UNPRICED = ['ollama', 'snowflake'];

function recorded(context) {
  const lines = readFileSync(outsideData(context, 'replies/replies.jsonl'), 'utf8').trim().split('\n');
  return lines.map((line) => JSON.parse(line));
}

/** Runs one row for each reply, in one process. `answer` may put another reply in place of a recorded one. */
async function replay(replies, keys = {}, answer = (reply) => reply) {
  const [{ provider, model, kind, params }] = replies;
  const { url, requests } = await serve(({ body }) => answer(replies[/reply-(\d+)/.exec(body)?.[1] ?? 0], requests));
  const folder = scratchFolder();
  const job = {
    model: `${provider}/${model}`,
    baseUrl: url,
    apiKeyEnv: 'REPLAY_KEY',
    [kind === 'embed' ? 'embed' : 'prompt']: 'reply-{{id}}',
    params,
    ...keys,
  };
  writeFileSync(join(folder, 'job.json'), JSON.stringify(job));
  writeFileSync(join(folder, 'rows.csv'), `id\n${replies.map((_, id) => `${id}\n`).join('')}`);
  const args = ['run', 'rows.csv', '--job', 'job.json', '--out', 'out', '--state', 'state', '--json'];
  const env = { ...process.env, REPLAY_KEY: 'sk-replay-0123456789' };
  const { status, stdout, stderr } = await startCli(args, { cwd: folder, env }).ended;
  expect(stdout, stderr).not.toBe('');
  const columns = `response, response_error.kind AS error, response_meta.cost_usd AS cost,
    response_meta.input_tokens::int AS input, response_meta.output_tokens::int AS output,
    epoch_ms(response_meta.answered_at)::double AS "at"`;
  const rows = status === 0 ? await readOutput(join(folder, 'out'), columns) : [];
  return { status, summary: JSON.parse(stdout), rows, requests, model };
}

function expectedAnswer(body) {
  const [choice] = body.choices ?? [];
  const content = choice?.message.content ?? body.content ?? body.output.message.content;
  const said = typeof content === 'string' ? content : content.map((part) => part.text ?? '').join('');
  const reason = choice?.finish_reason ?? body.stop_reason ?? body.stopReason;
  if (reason === 'length' || reason === 'max_tokens') return { response: null, error: 'truncated' };
  if (!said.trimStart().startsWith('<think>')) return { response: said, error: null };
  const afterThoughts = said.split('</think>')[1];
  return afterThoughts ? { response: afterThoughts.trimStart(), error: null } : { response: null, error: 'empty' };
}

/** In the price library's terms, where input includes what was cached. */
function expectedUsage({ usage }) {
  if ('prompt_tokens' in usage) {
    const details = usage.prompt_tokens_details ?? {};
    return {
      input_tokens: usage.prompt_tokens,
      output_tokens: usage.total_tokens - usage.prompt_tokens,
      cache_read_tokens: details.cached_tokens ?? 0,
      cache_write_tokens: details.cache_write_tokens ?? 0,
      input_audio_tokens: details.audio_tokens ?? 0,
    };
  }
  if ('totalTokens' in usage) {
    return {
      input_tokens: usage.totalTokens - usage.outputTokens,
      output_tokens: usage.outputTokens,
      cache_read_tokens: usage.cacheReadInputTokens ?? 0,
      cache_write_tokens: usage.cacheWriteInputTokens ?? 0,
    };
  }
  const total = (name) => (usage.iterations ?? [usage]).reduce((sum, pass) => sum + pass[name], 0);
  const [read, written] = [total('cache_read_input_tokens'), total('cache_creation_input_tokens')];
  return {
    input_tokens: total('input_tokens') + read + written,
    output_tokens: total('output_tokens'),
    cache_read_tokens: read,
    cache_write_tokens: written,
    web_searches: usage.server_tool_use?.web_search_requests ?? 0,
  };
}

/** The bill that the reply states, or else the list price of the model that answered, or of the job's. */
function expectedCost(provider, jobModel, body, usage, timestamp) {
  const { cost, is_byok: hasOwnKey, cost_details: details } = body.usage;
  if (cost !== undefined) return cost + (hasOwnKey ? details.upstream_inference_cost : 0);
  const priceOf = (model) => {
    const price = calcPrice(usage, model, { providerId: PRICED_AS[provider] ?? provider, timestamp });
    return price?.model_price.input_mtok === undefined ? (model.endsWith(':free') ? 0 : null) : price.total_price;
  };
  if (UNPRICED.includes(provider) || priceOf(jobModel) === null) return null;
  // Bedrock's flex tier is half price, and its latency-optimized inference costs a quarter more.
  const share = body.serviceTier?.type === 'flex' ? 0.5 : body.performanceConfig?.latency === 'optimized' ? 1.25 : 1;
  return share * (priceOf(body.model ?? jobModel) ?? priceOf(jobModel));
}

const near = (cost) => (cost === null ? null : expect.closeTo(cost, 9));

test('every recorded answer gets its text or its error, its tokens and its cost', SLOW, async (context) => {
  const answers = recorded(context).filter(({ status, kind }) => status === 200 && kind === 'chat');
  expect(answers).toHaveLength(224);
  for (const provider of new Set(answers.map((reply) => reply.provider))) {
    const replies = answers.filter((reply) => reply.provider === provider);
    const { status, summary, rows, requests, model } = await replay(replies);
    expect([provider, status, summary.status, requests.length]).toEqual([provider, 0, 'finished', replies.length]);
    for (const [index, { source, body: json }] of replies.entries()) {
      const body = JSON.parse(json);
      const usage = expectedUsage(body);
      expect.soft(rows[index], source).toEqual({
        ...expectedAnswer(body),
        input: usage.input_tokens,
        output: usage.output_tokens,
        // Some prices change with the time of day.
        cost: near(expectedCost(provider, model, body, usage, new Date(rows[index].at))),
        at: expect.any(Number),
      });
    }
  }
});

test('every recorded embedding is stored number for number', SLOW, async (context) => {
  const embeddings = recorded(context).filter(({ kind, status }) => status === 200 && kind === 'embed');
  expect(embeddings).toHaveLength(5);
  const bytesOf = ({ body }) => Buffer.from(JSON.parse(body).data[0].embedding, 'base64');
  // The vectors of one job must all have the same length.
  for (const length of new Set(embeddings.map((reply) => bytesOf(reply).length))) {
    const replies = embeddings.filter((reply) => bytesOf(reply).length === length);
    const { rows } = await replay(replies, { batchSize: 1, price: { input: 2, output: 0 } });
    for (const [index, reply] of replies.entries()) {
      const [bytes, tokens] = [bytesOf(reply), JSON.parse(reply.body).usage.total_tokens];
      const numbers = Array.from({ length: length / 4 }, (_, at) => bytes.readFloatLE(at * 4));
      expect(rows[index], reply.source).toMatchObject({ input: tokens, cost: near(tokens * 2e-6) });
      expect(rows[index].response.map(Math.fround), reply.source).toEqual(numbers);
    }
  }
});

test("every recorded refusal pauses the run in the provider's words, or is retried", SLOW, async (context) => {
  const refusals = recorded(context).filter(({ status }) => status !== 200);
  expect(refusals).toHaveLength(12);
  for (const reply of refusals) {
    if (reply.expect === 'retry') {
      const { status, rows } = await replay([reply], {}, (_, seen) => (seen.length > 1 ? completion('Lyon') : reply));
      expect([status, rows[0]?.response], reply.source).toEqual([0, 'Lyon']);
      continue;
    }
    const { status, summary } = await replay([reply]);
    const { error, message = error.message } = JSON.parse(reply.body);
    expect([status, summary.status], reply.source).toEqual([3, 'paused']);
    expect(JSON.stringify(summary), reply.source).toContain(message.slice(0, 100));
  }
});
