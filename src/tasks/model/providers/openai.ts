import type { ChatCompletion, ChatCompletionCreateParamsNonStreaming } from 'openai/resources/chat/completions';
import type { EmbeddingCreateParams } from 'openai/resources/embeddings';
import {
  type Chat,
  type ChatDialect,
  type Completion,
  type EmbeddingDialect,
  type Params,
  textOrNothing,
} from './dialect.ts';
import { openAiUsage } from './usage.ts';

type Request = ChatCompletionCreateParamsNonStreaming;
type CapField = 'max_tokens' | 'max_completion_tokens';

const FLAWS = new Map<unknown, NonNullable<Completion['flaw']>['kind']>([
  ['length', 'truncated'],
  ['model_length', 'truncated'],
  ['content_filter', 'content_filter'],
  ['error', 'provider_error'],
]);

/** Chat Completions, OpenAI's and its imitators'. `adjust` makes a provider's own changes to a request. */
export function openAiChat(capField: CapField, adjust = (request: Request & Params): object => request): ChatDialect {
  return {
    hasJsonMode: true,
    path: () => '/chat/completions',
    encode: (chat) => adjust(encodeChat(chat, capField)),
    decode: decodeChat,
  };
}

function encodeChat({ model, system, prompt, maxTokens, params, format }: Chat, capField: CapField): Request & Params {
  const messages: Request['messages'] = [{ role: 'user', content: prompt }];
  if (system) messages.unshift({ role: 'system', content: system });
  const request: Request & Params = { model, messages, ...params };
  if (maxTokens) request[capField] = maxTokens;
  if (format === 'json') request.response_format = { type: 'json_object' };
  else if (format) {
    request.response_format = { type: 'json_schema', json_schema: { name: 'answer', strict: true, schema: format } };
  }
  return request;
}

function decodeChat(body: Partial<ChatCompletion>): Completion | undefined {
  const { choices, model } = body;
  if (!Array.isArray(choices)) return undefined;
  const choice: (ChatCompletion.Choice & { error?: { message?: string } }) | undefined = choices[0];
  const completion: Completion = {
    text: textOf(choice?.message?.content),
    usage: openAiUsage(body),
    model: textOrNothing(model),
  };
  // Gemini adds its own reason after a colon.
  const reason = textOrNothing(choice?.finish_reason) ?? '';
  const kind = reason === 'stop' ? undefined : FLAWS.get(reason.split(':')[0]);
  const refusal = textOrNothing(choice?.message?.refusal);
  if (choice?.error)
    completion.flaw = { kind: 'provider_error', detail: textOrNothing(choice.error.message) ?? reason };
  else if (refusal) completion.flaw = { kind: 'refusal', detail: refusal };
  else if (kind) completion.flaw = { kind, detail: `finish_reason is ${reason}` };
  return completion;
}

/** Reasoning models on Mistral and Databricks answer with a list of parts. */
function textOf(content: unknown): string {
  if (!Array.isArray(content)) return textOrNothing(content) ?? '';
  return content.map((part) => (part?.type === 'text' ? (textOrNothing(part.text) ?? '') : '')).join('');
}

interface EmbeddingReply {
  data?: { index?: number; embedding?: unknown }[];
  usage?: { prompt_tokens?: number };
  model?: string;
}

/** `base64` is a quarter of the size of a list of numbers, but not every provider takes the option. */
export function openAiEmbeddings(limits: { maxTexts: number; maxTextBytes: number; base64?: true }): EmbeddingDialect {
  const encoding = limits.base64 && { encoding_format: 'base64' as const };
  return {
    ...limits,
    path: '/embeddings',
    encode: (model, input, params): EmbeddingCreateParams => ({ model, input, ...encoding, ...params }),
    decode(body: EmbeddingReply) {
      const { data, model } = body;
      if (!Array.isArray(data)) return undefined;
      const byIndex = new Map(data.map((item, position) => [item?.index ?? position, vectorOf(item?.embedding)]));
      const vectors = data.map((_, index) => byIndex.get(index));
      if (!vectors.every((vector) => vector !== undefined)) return undefined;
      return { vectors, usage: openAiUsage(body), model: textOrNothing(model) };
    },
  };
}

function vectorOf(embedding: unknown): Float32Array | undefined {
  if (Array.isArray(embedding)) {
    return embedding.length > 0 && embedding.every(Number.isFinite) ? Float32Array.from(embedding) : undefined;
  }
  if (typeof embedding !== 'string') return undefined;
  const bytes = new Uint8Array(Buffer.from(embedding, 'base64'));
  return bytes.length > 0 && bytes.length % 4 === 0 ? new Float32Array(bytes.buffer) : undefined;
}
