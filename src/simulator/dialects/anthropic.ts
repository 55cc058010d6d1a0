import { z } from 'zod';
import {
  bearerOf,
  checked,
  checkKey,
  conversation,
  type Dialect,
  type FailureName,
  type IncomingRequest,
  type Question,
  Refusal,
  type SentFile,
} from '../provider/dialect.ts';
import { fileAt, inlineFile } from '../provider/files.ts';
import { markedPrefix } from '../provider/prompt-cache.ts';
import type { Limit } from '../provider/quota.ts';
import { anthropicSchemaProblem } from '../provider/schema-subsets.ts';

const CURRENT_VERSION = '2026-10-21';
const VERSIONS = [CURRENT_VERSION, '2023-06-01'];
/** The system prompt that Anthropic adds for tool use. */
const TOOL_PROMPT_TOKENS = 346;

/** 10 MiB in base64. */
const MAX_IMAGE_BYTES = 7.5 * 2 ** 20;

const cacheControl = z.object({ type: z.literal('ephemeral'), ttl: z.enum(['5m', '1h']).default('5m') }).nullish();
const source = z.discriminatedUnion('type', [
  z.strictObject({ type: z.literal('base64'), media_type: z.string(), data: z.string() }),
  z.strictObject({ type: z.literal('url'), url: z.url({ protocol: /^https$/ }) }),
]);
const block = z
  .object({ type: z.string(), text: z.string().optional(), source: source.optional(), cache_control: cacheControl })
  .transform(({ source, ...block }) => ({
    ...block,
    mark: block.cache_control?.ttl,
    file: source && fileOf(block.type, source),
  }));
const content = z.union([z.string(), z.array(block)]);
const anything = z.unknown().optional();
const currentRequest = z.strictObject({
  model: z.string().min(1),
  max_tokens: z.number('Field required').int().positive(),
  messages: z.array(z.strictObject({ role: z.enum(['user', 'assistant']), content })).min(1),
  system: content.optional(),
  output_config: z
    .strictObject({
      effort: anything,
      format: z.strictObject({ type: z.literal('json_schema'), schema: z.record(z.string(), z.unknown()) }).nullish(),
    })
    .optional(),
  stream: z.literal(false, 'the simulator does not stream').optional(),
  cache_control: cacheControl,
  inference_geo: anything,
  metadata: anything,
  service_tier: anything,
  stop_sequences: anything,
  thinking: anything,
  tool_choice: anything,
  tools: anything,
});
const olderRequest = currentRequest.extend({ temperature: anything, top_p: anything, top_k: anything });

/** From Claude 4.7 on, the older version refuses sampling parameters too. */
const FIXED_SAMPLING_MODEL = /^claude-[a-z]+-(4-[7-9]|[5-9])\b/;

const STOP_REASONS = { end: 'end_turn', length: 'max_tokens', refusal: 'refusal', content_filter: 'refusal' };

const ERRORS: Record<FailureName, [status: number, type: string]> = {
  bad_request: [400, 'invalid_request_error'],
  bad_key: [401, 'authentication_error'],
  unknown_model: [404, 'not_found_error'],
  not_found: [404, 'not_found_error'],
  too_long: [400, 'invalid_request_error'],
  content_filter: [400, 'invalid_request_error'],
  throttled: [429, 'rate_limit_error'],
  busy: [529, 'overloaded_error'],
  no_credit: [402, 'billing_error'],
  daily_quota: [429, 'rate_limit_error'],
  server_error: [500, 'api_error'],
  unavailable: [529, 'overloaded_error'],
  dropped: [500, 'api_error'],
};

const MESSAGES: Partial<Record<FailureName, string>> = {
  bad_key: 'invalid x-api-key',
  content_filter: 'Output blocked by content filtering policy',
  no_credit: 'Your credit balance is too low to access the Anthropic API.',
  daily_quota: 'You have reached your spend limit.',
};

const HEADER_UNITS: Record<Limit, string> = {
  rpm: 'requests',
  tpm: 'tokens',
  inputTpm: 'input-tokens',
  outputTpm: 'output-tokens',
};

function fileOf(type: string, given: z.output<typeof source>): SentFile {
  if (given.type === 'url') return fileAt(given.url);
  if (type !== (given.media_type === 'application/pdf' ? 'document' : 'image')) {
    throw new Refusal('bad_request', `${type}.source.base64.media_type: Input is not a permitted media type`);
  }
  return inlineFile(given.media_type, given.data, type === 'image' ? MAX_IMAGE_BYTES : Infinity);
}

function readMessage(body: unknown, version: unknown): Question {
  const request = checked(version === CURRENT_VERSION ? currentRequest : olderRequest, body);
  const { model, max_tokens: cap, messages, system, tools } = request;
  if (FIXED_SAMPLING_MODEL.test(model)) {
    const { temperature = 1, top_p, top_k } = request as z.output<typeof olderRequest>;
    const [name] = Object.entries({ temperature: temperature !== 1, top_p, top_k }).find(([, isSet]) => isSet) ?? [];
    if (name) throw new Refusal('bad_request', `\`${name}\` is deprecated for this model.`);
  }
  const schema = request.output_config?.format?.schema;
  const problem = schema && anthropicSchemaProblem(schema);
  if (problem) throw new Refusal('bad_request', `output_config.format.schema: ${problem}`);
  const asked = conversation(messages, system, schema, tools);
  if (!asked.prompts[0]?.trim()) {
    throw new Refusal('bad_request', 'messages: text content blocks must contain non-whitespace text');
  }
  const contents = [system, ...messages.map((message) => message.content)];
  if (contents.flat().some((block) => typeof block === 'object' && block.text?.trim() === '')) {
    throw new Refusal('bad_request', 'text content blocks must contain non-whitespace text');
  }
  return {
    model,
    cap,
    ...asked,
    addedTokens: tools ? TOOL_PROMPT_TOKENS : 0,
    cached: request.cache_control ? { ttl: request.cache_control.ttl } : markedPrefix([tools, schema], contents),
    reply: ({ id, text, stop, inputTokens, outputTokens, cache: { read, written, ttl }, webSearches }) => {
      const isRefusal = STOP_REASONS[stop] === 'refusal';
      return {
        id: `msg_${id}`,
        type: 'message',
        role: 'assistant',
        model,
        content: isRefusal ? [] : [{ type: 'text', text }],
        stop_reason: STOP_REASONS[stop],
        stop_sequence: null,
        stop_details: isRefusal ? { type: 'refusal', category: null, explanation: text } : null,
        usage: {
          input_tokens: inputTokens - read - written,
          cache_creation_input_tokens: written,
          cache_creation: ttl && { [`ephemeral_${ttl}_input_tokens`]: written },
          cache_read_input_tokens: read,
          output_tokens: outputTokens,
          server_tool_use: webSearches > 0 ? { web_search_requests: webSearches } : undefined,
        },
      };
    },
  };
}

/** What a body may hold depends on the version that the request names. */
export function anthropic({ headers }: IncomingRequest): Dialect {
  const version = headers['anthropic-version'];
  return {
    tokenRule: 'used',
    cacheReadsSkipQuota: true,
    checkHeaders(request, apiKey) {
      checkKey(request.headers['x-api-key'] ?? bearerOf(request), apiKey);
      if (!VERSIONS.includes(String(version))) {
        throw new Refusal(
          'bad_request',
          `anthropic-version: header is required, and must be one of ${VERSIONS.join(', ')}`,
        );
      }
    },
    read: (body) => readMessage(body, version),
    errorReply({ failure, message, details: { retryAfterMs } }) {
      const [status, type] = ERRORS[failure];
      const error = {
        type,
        message: failure === 'too_long' ? `prompt is too long: ${message}` : (MESSAGES[failure] ?? message),
        ...(failure === 'daily_quota' && { details: { error_code: 'enforced_spend_limit_reached' } }),
      };
      const retryAfter =
        retryAfterMs === undefined ? undefined : { 'retry-after': String(Math.ceil(retryAfterMs / 1000)) };
      return { status, headers: retryAfter, body: { type: 'error', error } };
    },
    rateHeaders: (buckets, now) =>
      Object.fromEntries(
        buckets.flatMap(({ limit, perMinute, remaining, fullInMs }) => {
          const prefix = `anthropic-ratelimit-${HEADER_UNITS[limit]}`;
          return [
            [`${prefix}-limit`, String(perMinute)],
            [`${prefix}-remaining`, String(limit === 'rpm' ? remaining : Math.round(remaining / 1000) * 1000)],
            [`${prefix}-reset`, new Date(now + fullInMs).toISOString().replace(/\.\d+/, '')],
          ];
        }),
      ),
  };
}
