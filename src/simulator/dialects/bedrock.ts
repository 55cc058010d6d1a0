import { createHmac, hash } from 'node:crypto';
import { z } from 'zod';
import {
  bearerOf,
  checked,
  checkKey,
  conversation,
  type Dialect,
  type FailureName,
  type IncomingRequest,
  parseJson,
  type Question,
  Refusal,
  type SentFile,
} from '../provider/dialect.ts';
import { inlineFile } from '../provider/files.ts';
import { type MarkedBlock, markedPrefix } from '../provider/prompt-cache.ts';
import { anthropicSchemaProblem } from '../provider/schema-subsets.ts';

const source = z.strictObject({ bytes: z.string() });
const block = z.object({
  text: z.string().regex(/\S/, 'The text field in the ContentBlock object is blank.').optional(),
  cachePoint: z.strictObject({ type: z.literal('default'), ttl: z.enum(['5m', '1h']).default('5m') }).optional(),
  image: z.strictObject({ format: z.enum(['png', 'jpeg', 'gif', 'webp']), source }).optional(),
  document: z
    .strictObject({
      format: z.literal('pdf'),
      name: z.string().regex(/^([A-Za-z\d()[\]-] ?)+$/, 'The document file name has a character that is not allowed.'),
      source,
      citations: z.strictObject({ enabled: z.boolean() }).optional(),
    })
    .optional(),
});
const blocks = z.array(block);
const anything = z.unknown().optional();
const converseRequest = z.strictObject({
  messages: z.array(z.strictObject({ role: z.enum(['user', 'assistant']), content: blocks.min(1) })).min(1),
  system: blocks.optional(),
  inferenceConfig: z
    .strictObject({
      maxTokens: z.number().int().positive().optional(),
      temperature: z.number().min(0).max(1).optional(),
      topP: z.number().min(0).max(1).optional(),
      stopSequences: z.array(z.string()).optional(),
    })
    .optional(),
  outputConfig: z
    .strictObject({
      textFormat: z.strictObject({
        type: z.literal('json_schema'),
        structure: z.strictObject({
          jsonSchema: z.strictObject({
            schema: z.string(),
            name: z.string().optional(),
            description: z.string().optional(),
          }),
        }),
      }),
    })
    .optional(),
  additionalModelRequestFields: anything,
  additionalModelResponseFieldPaths: anything,
  guardrailConfig: anything,
  performanceConfig: anything,
  requestMetadata: anything,
  serviceTier: z.strictObject({ type: z.string() }).optional(),
  toolConfig: anything,
});

const STOP_REASONS = {
  end: 'end_turn',
  length: 'max_tokens',
  refusal: 'guardrail_intervened',
  content_filter: 'content_filtered',
};

const ERRORS: Record<FailureName, [status: number, type: string, message?: string]> = {
  bad_request: [400, 'ValidationException'],
  bad_key: [403, 'UnrecognizedClientException', 'The security token included in the request is invalid.'],
  unknown_model: [400, 'ValidationException', 'The provided model identifier is invalid.'],
  not_found: [404, 'ResourceNotFoundException'],
  too_long: [400, 'ValidationException', 'Input is too long for requested model.'],
  content_filter: [400, 'ValidationException', 'This request has been blocked by our content filters.'],
  throttled: [429, 'ThrottlingException', 'Too many requests, please wait before trying again.'],
  busy: [503, 'ServiceUnavailableException', 'Bedrock is unable to process your request.'],
  no_credit: [403, 'AccessDeniedException', 'Model access is denied due to INVALID_PAYMENT_INSTRUMENT.'],
  daily_quota: [429, 'ThrottlingException', 'Too many tokens per day, please wait before trying again.'],
  server_error: [500, 'InternalServerException'],
  unavailable: [503, 'ServiceUnavailableException'],
  dropped: [500, 'InternalServerException'],
};

const SIGNATURE =
  /^AWS4-HMAC-SHA256 Credential=[^/]+\/(\d{8}\/[\w-]+\/bedrock\/aws4_request), ?SignedHeaders=([\w;-]+), ?Signature=(\w+)$/;

/** Whether the request bears a Signature Version 4 for Bedrock that was made with this secret access key. */
function isSignedWith(secret: string, { method, path, query, headers, body }: IncomingRequest): boolean {
  const [, scope, signedHeaders, signature] = SIGNATURE.exec(headers.authorization ?? '') ?? [];
  if (!scope || !signedHeaders) return false;
  const canonical = [
    method,
    // Every service but S3 signs the path encoded a second time.
    path.split('/').map(encodeURIComponent).join('/'),
    query.split('&').sort().join('&'),
    ...signedHeaders.split(';').map((name) => `${name}:${headers[name]}`),
    '',
    signedHeaders,
    hash('sha256', body),
  ].join('\n');
  const toSign = ['AWS4-HMAC-SHA256', headers['x-amz-date'], scope, hash('sha256', canonical)].join('\n');
  const expected = [...scope.split('/'), toSign].reduce(
    (key, part) => createHmac('sha256', key).update(part).digest(),
    Buffer.from(`AWS4${secret}`),
  );
  return expected.toString('hex') === signature;
}

function readBlocks(content: z.output<typeof blocks>, hasSchema: boolean): (MarkedBlock & { file?: SentFile })[] {
  if (content.some(({ document }) => document) && !content.some(({ text }) => text)) {
    throw new Refusal('bad_request', 'A text block must be included when using documents.');
  }
  if (hasSchema && content.some(({ document }) => document?.citations?.enabled)) {
    throw new Refusal('bad_request', 'Citations cannot be used with structured outputs.');
  }
  return content.map(({ text, image, document, cachePoint }) => {
    if (cachePoint) return { mark: cachePoint.ttl };
    if (image) return { file: inlineFile(`image/${image.format}`, image.source.bytes, 3.75 * 2 ** 20) };
    return document ? { file: inlineFile('application/pdf', document.source.bytes, 4.5 * 2 ** 20) } : { text };
  });
}

function readConverse(body: unknown, model: string): Question {
  const { messages, system, inferenceConfig, outputConfig, toolConfig, serviceTier } = checked(
    converseRequest,
    body,
    (key) => `Malformed input request: extraneous key [${key}] is not permitted`,
  );
  const schema = outputConfig && Object(parseJson(outputConfig.textFormat.structure.jsonSchema.schema));
  // Bedrock publishes no subset of its own, so Claude's is applied.
  const problem = schema && anthropicSchemaProblem(schema);
  if (problem) throw new Refusal('bad_request', `outputConfig.textFormat: Invalid schema. ${problem}`);
  const turns = messages.map(({ role, content }) => ({ role, content: readBlocks(content, Boolean(schema)) }));
  const cached = markedPrefix(
    [toolConfig, schema],
    [readBlocks(system ?? [], false), ...turns.map(({ content }) => content)],
  );
  if (cached && !/claude|nova/.test(model)) {
    const message = 'You invoked an unsupported model or your request did not allow prompt caching.';
    throw new Refusal('bad_request', message, { code: 'AccessDeniedException' });
  }
  return {
    model,
    cap: inferenceConfig?.maxTokens,
    tier: serviceTier?.type,
    ...conversation(turns, system, schema, toolConfig),
    cached,
    reply: ({ text, stop, inputTokens, outputTokens, cache: { read, written, ttl }, tier }) => ({
      output: { message: { role: 'assistant', content: [{ text }] } },
      stopReason: STOP_REASONS[stop],
      usage: {
        inputTokens: inputTokens - read - written,
        outputTokens,
        totalTokens: inputTokens + outputTokens,
        ...(ttl && {
          cacheReadInputTokens: read,
          cacheWriteInputTokens: written,
          cacheDetails: [{ ttl, inputTokens: written }],
        }),
      },
      serviceTier: { type: tier },
      metrics: { latencyMs: 0 },
    }),
  };
}

/** The model is named in the path. The simulator's key serves as a bearer token and as the secret access key. */
export function bedrock(model: string): Dialect {
  return {
    tokenRule: 'sum-refunded',
    cacheReadsSkipQuota: true,
    checkHeaders(request, apiKey) {
      if (apiKey !== undefined && !isSignedWith(apiKey, request)) checkKey(bearerOf(request), apiKey);
    },
    read: (body) => readConverse(body, model),
    errorReply({ failure, message, details }) {
      const [status, type, ownMessage] = ERRORS[failure];
      const name = (failure === 'bad_request' && details.code) || type;
      return { status, headers: { 'x-amzn-errortype': name }, body: { message: ownMessage ?? message } };
    },
    rateHeaders: () => ({}),
  };
}
