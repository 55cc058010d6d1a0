import { z } from 'zod';
import { syntheticEmbedding } from '../provider/answer.ts';
import {
  type Answer,
  bearerOf,
  checked,
  checkKey,
  conversation,
  type Dialect,
  type FailureName,
  type HttpReply,
  type Question,
  Refusal,
  type SentFile,
} from '../provider/dialect.ts';
import { fileAt } from '../provider/files.ts';
import { type MarkedBlock, markedPrefix } from '../provider/prompt-cache.ts';
import type { BucketState } from '../provider/quota.ts';
import { openAiSchemaProblem } from '../provider/schema-subsets.ts';
import { countTokens } from '../provider/tokens.ts';

/** Other vendors speak this dialect with parameters of their own, so only OpenAI's models refuse unknown ones. */
const OWN_MODEL = /^(gpt-|o\d|chatgpt-)/;
const REASONING_MODEL = /^(o\d|gpt-([5-9]|\d\d\b)(?!.*-chat))/;
const SAMPLING = [
  'temperature',
  'top_p',
  'presence_penalty',
  'frequency_penalty',
  'logprobs',
  'top_logprobs',
  'logit_bias',
];
const OTHER_PARAMETERS = [
  ...['audio', 'metadata', 'modalities', 'n', 'parallel_tool_calls', 'prediction', 'prompt_cache_key'],
  ...['prompt_cache_retention', 'reasoning_effort', 'safety_identifier', 'seed', 'stop', 'store'],
  ...['tool_choice', 'tools', 'user', 'verbosity', 'web_search_options'],
];

/** From GPT-5.6 on, a request can mark what to cache, and a write to the cache has a surcharge. */
const MARKING_MODEL = /^gpt-(5\.([6-9]|\d\d)|[6-9])/;
const RESPONSES_ONLY_MODEL = /^(gpt-5[.\d]*|o[13])-(pro|codex)/;

export const cacheOptions = z
  .strictObject({ mode: z.enum(['implicit', 'explicit']).optional(), ttl: z.literal('30m').optional() })
  .optional();
/** Marks last half an hour at OpenAI, and are billed as Anthropic's shorter ones. */
export const breakpoint = z
  .strictObject({ mode: z.literal('explicit') })
  .transform(() => '5m' as const)
  .optional();

const cap = z.number().int().positive().nullish();
const part = z.discriminatedUnion('type', [
  z.object({
    type: z.enum(['text', 'refusal']),
    text: z.string().optional(),
    prompt_cache_breakpoint: breakpoint,
    cache_control: z.object({ type: z.literal('ephemeral') }).optional(),
  }),
  z.object({
    type: z.literal('image_url'),
    image_url: z.strictObject({ url: z.string(), detail: z.enum(['auto', 'low', 'high']).optional() }),
  }),
  z.object({ type: z.literal('file'), file: z.strictObject({ filename: z.string(), file_data: z.string() }) }),
]);
const content = z.union([z.string(), z.array(part)]);
const compatibleChat = z.looseObject({
  model: z.string().min(1),
  messages: z
    .array(
      z.object({ role: z.enum(['system', 'developer', 'user', 'assistant', 'tool']), content: content.nullable() }),
    )
    .min(1),
  max_tokens: cap,
  max_completion_tokens: cap,
  service_tier: z.string().nullish(),
  prompt_cache_options: cacheOptions,
  temperature: z.number().min(0).max(2).nullish(),
  stream: z.literal(false, 'the simulator does not stream').nullish(),
  response_format: z
    .discriminatedUnion('type', [
      z.strictObject({ type: z.enum(['text', 'json_object']) }),
      z.strictObject({
        type: z.literal('json_schema'),
        json_schema: z.strictObject({
          name: z.string().regex(/^[\w-]{1,64}$/),
          description: z.string().optional(),
          strict: z.boolean().nullish(),
          schema: z.record(z.string(), z.unknown()),
        }),
      }),
    ])
    .optional(),
});
const KNOWN_PARAMETERS = new Set([...Object.keys(compatibleChat.shape), ...SAMPLING, ...OTHER_PARAMETERS]);

const embeddingRequest = z.object({
  model: z.string().min(1),
  input: z.preprocess(
    (input) => [input].flat(),
    z.array(z.string().min(1, 'input cannot be an empty string')).min(1).max(2048),
  ),
  dimensions: z.number().int().positive().max(8192).optional(),
  encoding_format: z.enum(['float', 'base64']).optional(),
});

const FINISH_REASONS = { end: 'stop', length: 'length', refusal: 'stop', content_filter: 'content_filter' };

export function checkParameters(model: string, names: string[]): void {
  for (const param of names) {
    if (!KNOWN_PARAMETERS.has(param)) {
      throw new Refusal('bad_request', `Unknown parameter: '${param}'.`, { param, code: 'unknown_parameter' });
    }
    const needsPlainModel =
      param === 'max_tokens' || SAMPLING.includes(param) || (param === 'stop' && /^o[34]/.test(model));
    if (needsPlainModel && REASONING_MODEL.test(model)) {
      const remedy = param === 'max_tokens' ? " Use 'max_completion_tokens' instead." : '';
      const message = `Unsupported parameter: '${param}' is not supported with this model.${remedy}`;
      throw new Refusal('bad_request', message, { param, code: 'unsupported_parameter' });
    }
  }
}

/** OpenAI takes a PDF in a `file` part. Gemini's compatible endpoint has none, and takes one as if it were a picture. */
type PdfPart = 'file' | 'image_url';

function readPart(given: z.output<typeof part>, pdfPart: PdfPart): MarkedBlock & { file?: SentFile } {
  if (given.type !== 'file' && given.type !== 'image_url') {
    return { text: given.text, mark: given.cache_control ? '5m' : given.prompt_cache_breakpoint };
  }
  const url = given.type === 'file' ? given.file.file_data : given.image_url.url;
  if (given.type !== (url.startsWith('data:application/pdf;') ? pdfPart : 'image_url')) {
    throw new Refusal('bad_request', `Invalid content for a part of type '${given.type}'.`, { param: 'messages' });
  }
  return { file: fileAt(url) };
}

/** Unless it is told to cache only what is marked, a model that takes marks writes the whole of each request. */
export function cachedIn(
  {
    model,
    tools,
    prompt_cache_options: options,
  }: { model: string; tools?: unknown; prompt_cache_options?: { mode?: string } },
  contents: Parameters<typeof markedPrefix>[1],
): Question['cached'] {
  const marked = markedPrefix([tools], contents);
  if (MARKING_MODEL.test(model)) return options?.mode === 'explicit' ? marked : { ttl: '5m' };
  if (OWN_MODEL.test(model) && (options || marked)) {
    const param = options ? 'prompt_cache_options' : 'prompt_cache_breakpoint';
    throw new Refusal('bad_request', `${param} is not supported on this model.`, { param });
  }
  return marked;
}

export function readChat(body: unknown, schemaProblem = openAiSchemaProblem): Question {
  const request = checked(compatibleChat, body);
  const { model, response_format: format } = request;
  const pdfPart = /^gemini/.test(model) ? 'image_url' : 'file';
  const messages = request.messages.map(({ role, content }) => ({
    role,
    content: Array.isArray(content) ? content.map((one) => readPart(one, pdfPart)) : content,
  }));
  if (RESPONSES_ONLY_MODEL.test(model)) {
    throw new Refusal('not_found', 'This model is only supported in v1/responses and not in v1/chat/completions.');
  }
  if (OWN_MODEL.test(model)) checkParameters(model, Object.keys(request));
  const named = format?.type === 'json_schema' ? format.json_schema : undefined;
  const problem = named?.strict && schemaProblem(named.schema);
  if (problem) {
    const message = `Invalid schema for response_format '${named.name}': ${problem}`;
    throw new Refusal('bad_request', message, { param: 'response_format' });
  }
  const question: Question = {
    model,
    cap: request.max_completion_tokens ?? request.max_tokens ?? undefined,
    reply: (answer) => chatReply(model, answer),
    tier: request.service_tier === 'auto' ? undefined : (request.service_tier ?? undefined),
    ...conversation(messages, undefined, named?.schema, request.tools),
    cached: cachedIn(
      request,
      messages.map(({ content }) => content),
    ),
  };
  if (format?.type !== 'json_object') return question;
  if (!/json/i.test(question.context + question.prompts[0])) {
    const message =
      "'messages' must contain the word 'json' in some form, to use 'response_format' of type 'json_object'.";
    throw new Refusal('bad_request', message, { param: 'messages' });
  }
  return { ...question, wants: 'json' };
}

function chatReply(model: string, answer: Answer): unknown {
  const { id, text, stop, inputTokens, outputTokens, reasoningTokens, cache, tier, statedCost } = answer;
  const isWithheld = stop === 'refusal' || stop === 'content_filter';
  const message = { role: 'assistant', content: isWithheld ? null : text, refusal: stop === 'refusal' ? text : null };
  return {
    id: `chatcmpl-${id}`,
    object: 'chat.completion',
    created: Math.floor(Date.now() / 1000),
    model,
    choices: [{ index: 0, message, logprobs: null, finish_reason: FINISH_REASONS[stop] }],
    service_tier: tier,
    usage: {
      prompt_tokens: inputTokens,
      completion_tokens: outputTokens,
      total_tokens: inputTokens + outputTokens + reasoningTokens,
      prompt_tokens_details: { cached_tokens: cache.read, cache_write_tokens: cache.ttl && cache.written },
      ...statedCost,
    },
  };
}

export function readEmbeddings(body: unknown): Question {
  const { model, input, dimensions, encoding_format: encoding } = checked(embeddingRequest, body);
  const counts = input.map(countTokens);
  const longest = Math.max(...counts);
  const total = counts.reduce((sum, tokens) => sum + tokens);
  if (longest > 8192) throw new Refusal('too_long', `${longest} tokens > 8192 maximum`);
  if (total > 300_000) {
    const message = `Requested ${total} tokens, max 300000 tokens per request`;
    throw new Refusal('bad_request', message, { code: 'max_tokens_per_request' });
  }
  const encode = (vector: Float32Array): string | number[] =>
    encoding === 'base64' ? Buffer.from(vector.buffer).toString('base64') : [...vector];
  return {
    model,
    prompts: input,
    context: String(dimensions ?? ''),
    wants: 'embeddings',
    reply: ({ inputTokens, statedCost }) => ({
      object: 'list',
      model,
      data: input.map((text, index) => ({
        object: 'embedding',
        index,
        embedding: encode(syntheticEmbedding(text, dimensions)),
      })),
      usage: { prompt_tokens: inputTokens, total_tokens: inputTokens, ...statedCost },
    }),
  };
}

const ERRORS: Record<FailureName, [status: number, type: string, code: string | null]> = {
  bad_request: [400, 'invalid_request_error', null],
  bad_key: [401, 'invalid_request_error', 'invalid_api_key'],
  unknown_model: [404, 'invalid_request_error', 'model_not_found'],
  not_found: [404, 'invalid_request_error', null],
  too_long: [400, 'invalid_request_error', 'context_length_exceeded'],
  content_filter: [400, 'invalid_request_error', 'content_filter'],
  throttled: [429, 'requests', 'rate_limit_exceeded'],
  busy: [429, 'resource_unavailable', 'resource_unavailable'],
  no_credit: [429, 'insufficient_quota', 'insufficient_quota'],
  daily_quota: [429, 'requests', 'rate_limit_exceeded'],
  server_error: [500, 'server_error', null],
  unavailable: [503, 'server_error', 'server_is_overloaded'],
  dropped: [500, 'server_error', null],
};

function errorReply({ failure, message, details: { param, code, retryAfterMs } }: Refusal): HttpReply {
  const [status, type, usualCode] = ERRORS[failure];
  const error = {
    message: failure === 'too_long' ? `This model's maximum context length is exceeded: ${message}` : message,
    // A 429 names the limit in its type, and keeps its code.
    ...(failure === 'throttled' ? { type: code ?? type, code: usualCode } : { type, code: code ?? usualCode }),
    param: param ?? null,
  };
  if (retryAfterMs === undefined) return { status, body: { error } };
  const headers = { 'retry-after-ms': String(retryAfterMs), 'retry-after': String(Math.ceil(retryAfterMs / 1000)) };
  return { status, headers, body: { error } };
}

function rateHeaders(buckets: BucketState[], duration: (ms: number) => string): Record<string, string> {
  const headers: Record<string, string> = {};
  for (const { limit, perMinute, remaining, fullInMs } of buckets) {
    if (limit !== 'rpm' && limit !== 'tpm') continue;
    const unit = limit === 'rpm' ? 'requests' : 'tokens';
    headers[`x-ratelimit-limit-${unit}`] = String(perMinute);
    headers[`x-ratelimit-remaining-${unit}`] = String(remaining);
    headers[`x-ratelimit-reset-${unit}`] = duration(Math.ceil(fullInMs));
  }
  return headers;
}

/** Such as `20ms`, `1.5s` or `6m0s`. */
function goDuration(ms: number): string {
  if (ms < 1000) return `${ms}ms`;
  return `${ms < 60_000 ? '' : `${Math.floor(ms / 60_000)}m`}${(ms % 60_000) / 1000}s`;
}

export const openAi: Dialect = {
  tokenRule: 'larger',
  checkHeaders: (request, apiKey) => checkKey(bearerOf(request), apiKey),
  read: (body) => readChat(body),
  errorReply,
  rateHeaders: (buckets) => rateHeaders(buckets, goDuration),
};

const AZURE_CODES: Partial<Record<FailureName, string>> = {
  bad_key: '401',
  unknown_model: 'DeploymentNotFound',
  throttled: '429',
};

export const azure: Dialect = {
  ...openAi,
  tokenRule: 'sum',
  checkHeaders: (request, apiKey) => checkKey(request.headers['api-key'] ?? bearerOf(request), apiKey),
  errorReply(refusal) {
    const code = AZURE_CODES[refusal.failure];
    const reply = errorReply(refusal);
    return code ? { ...reply, body: { error: { code, message: refusal.message } } } : reply;
  },
  rateHeaders: (buckets) => rateHeaders(buckets, (ms) => String(Math.ceil(ms / 1000))),
};
