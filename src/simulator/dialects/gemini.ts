import { z } from 'zod';
import { syntheticEmbedding } from '../provider/answer.ts';
import {
  bearerOf,
  checked,
  checkKey,
  conversation,
  type Dialect,
  type FailureName,
  type HttpReply,
  type Question,
  Refusal,
} from '../provider/dialect.ts';
import { inlineFile } from '../provider/files.ts';
import { readChat } from './openai.ts';

const inlineData = z
  .strictObject({ inlineData: z.strictObject({ mimeType: z.string(), data: z.string() }) })
  .transform(({ inlineData: { mimeType, data } }) => ({ text: undefined, file: inlineFile(mimeType, data) }));
const content = z.strictObject({
  role: z.enum(['user', 'model']).optional(),
  parts: z.array(z.union([z.strictObject({ text: z.string() }), inlineData])).min(1),
});
const anything = z.unknown().optional();
const generateRequest = z.strictObject({
  contents: z.array(content).min(1),
  systemInstruction: content.optional(),
  generationConfig: z
    .strictObject({
      maxOutputTokens: z.number().int().positive().optional(),
      responseMimeType: z.enum(['text/plain', 'application/json']).optional(),
      responseJsonSchema: z.record(z.string(), z.unknown()).optional(),
      temperature: anything,
      topP: anything,
      topK: anything,
      seed: anything,
      stopSequences: anything,
      presencePenalty: anything,
      frequencyPenalty: anything,
      thinkingConfig: anything,
    })
    .optional(),
  safetySettings: anything,
  labels: anything,
  tools: anything,
  toolConfig: anything,
});
const embedRequest = z.strictObject({
  content,
  outputDimensionality: z.number().int().positive().max(8192).optional(),
  taskType: anything,
  title: anything,
});

const FINISH_REASONS = { end: 'STOP', length: 'MAX_TOKENS', refusal: 'PROHIBITED_CONTENT', content_filter: 'SAFETY' };

const ERRORS: Record<FailureName, [code: number, status: string, message?: string]> = {
  bad_request: [400, 'INVALID_ARGUMENT'],
  bad_key: [400, 'INVALID_ARGUMENT', 'API key not valid. Please pass a valid API key.'],
  unknown_model: [404, 'NOT_FOUND'],
  not_found: [404, 'NOT_FOUND'],
  too_long: [400, 'INVALID_ARGUMENT', 'The input token count exceeds the maximum number of tokens allowed.'],
  content_filter: [400, 'INVALID_ARGUMENT'],
  throttled: [429, 'RESOURCE_EXHAUSTED', 'Resource has been exhausted (e.g. check quota).'],
  busy: [503, 'UNAVAILABLE', 'This model is currently experiencing high demand.'],
  no_credit: [429, 'RESOURCE_EXHAUSTED', 'Your prepayment credits are depleted.'],
  daily_quota: [429, 'RESOURCE_EXHAUSTED', 'You exceeded your current quota.'],
  server_error: [500, 'INTERNAL'],
  unavailable: [503, 'UNAVAILABLE'],
  dropped: [500, 'INTERNAL'],
};

function errorReply({ failure, message, details: { retryAfterMs } }: Refusal): HttpReply {
  const [code, status, ownMessage] = ERRORS[failure];
  const details: unknown[] = [];
  if (failure === 'throttled' || failure === 'daily_quota') {
    const quotaId = `GenerateRequestsPer${failure === 'throttled' ? 'Minute' : 'Day'}PerProjectPerModel`;
    details.push({ '@type': 'type.googleapis.com/google.rpc.QuotaFailure', violations: [{ quotaId }] });
  }
  if (retryAfterMs !== undefined) {
    details.push({
      '@type': 'type.googleapis.com/google.rpc.RetryInfo',
      retryDelay: `${Math.ceil(retryAfterMs / 1000)}s`,
    });
  }
  return { status: code, body: { error: { code, message: ownMessage ?? message, status, details } } };
}

const unknownName = (key: string): string => `Invalid JSON payload received. Unknown name "${key}": Cannot find field.`;

/** Gemini's native request, which Vertex and Gemini's batches take. */
export function readGenerateContent(body: unknown, model: string): Question {
  const { contents, systemInstruction, generationConfig: config, tools } = checked(generateRequest, body, unknownName);
  const messages = contents.map(({ role, parts }) => ({ role, content: parts }));
  return {
    model,
    cap: config?.maxOutputTokens,
    ...conversation(messages, systemInstruction?.parts, config?.responseJsonSchema, tools),
    wants: config?.responseMimeType === 'application/json' ? 'json' : 'text',
    reply: ({ text, stop, inputTokens, outputTokens }) => ({
      candidates: [
        {
          content: stop === 'end' || stop === 'length' ? { role: 'model', parts: [{ text }] } : undefined,
          finishReason: FINISH_REASONS[stop],
        },
      ],
      usageMetadata: { promptTokenCount: inputTokens, candidatesTokenCount: outputTokens },
      modelVersion: model,
    }),
  };
}

export function readEmbedContent(body: unknown, model: string): Question {
  const request = checked(embedRequest, body, unknownName);
  const text = request.content.parts.map((part) => part.text).join('');
  return {
    model,
    prompts: [text],
    context: String(request.outputDimensionality ?? ''),
    wants: 'embeddings',
    reply: ({ inputTokens }) => ({
      embedding: { values: [...syntheticEmbedding(text, request.outputDimensionality)] },
      tokenCount: String(inputTokens),
    }),
  };
}

/** Gemini's OpenAI-compatible endpoint, which words its errors in Google's way. */
export const gemini: Dialect = {
  tokenRule: 'used',
  checkHeaders: (request, apiKey) => checkKey(bearerOf(request), apiKey),
  read: (body) => readChat(body, () => undefined),
  errorReply,
  rateHeaders: () => ({}),
};

/** The native API has a header of its own for the key. */
export const nativeGemini: Dialect = {
  ...gemini,
  checkHeaders({ headers }, apiKey) {
    if (headers.authorization) throw new Refusal('bad_key', 'Expected OAuth 2 access token.');
    checkKey(headers['x-goog-api-key'], apiKey);
  },
};
