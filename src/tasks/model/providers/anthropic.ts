import type { Message, MessageCreateParamsNonStreaming } from '@anthropic-ai/sdk/resources/messages';
import { ANTHROPIC_SUBSET } from '../../../schema/subset.ts';
import { type Chat, type Completion, type Provider, textOrNothing } from './dialect.ts';
import { anthropicUsage } from './usage.ts';

const DEFAULT_MAX_TOKENS = 4096;

/** Anthropic's Messages API. */
export const anthropic: Provider = {
  baseUrl: 'https://api.anthropic.com/v1',
  basePath: '/v1',
  keyVariable: 'ANTHROPIC_API_KEY',
  pricedAs: 'anthropic',
  tokenRule: 'used',
  defaultMaxTokens: DEFAULT_MAX_TOKENS,
  schemaSubset: ANTHROPIC_SUBSET,
  chat: { hasJsonMode: false, path: () => '/messages', encode, decode },
  headers: (key) => ({ 'anthropic-version': '2026-10-21', ...(key && { 'x-api-key': key }) }),
};

function encode({ model, system, prompt, maxTokens, params, format }: Chat): MessageCreateParamsNonStreaming {
  const request: MessageCreateParamsNonStreaming = {
    model,
    max_tokens: maxTokens ?? DEFAULT_MAX_TOKENS,
    messages: [{ role: 'user', content: prompt }],
    ...params,
  };
  if (system) request.system = system;
  if (typeof format === 'object') {
    request.output_config = { ...request.output_config, format: { type: 'json_schema', schema: format } };
  }
  return request;
}

function decode(body: Partial<Message>): Completion | undefined {
  const { content, stop_reason: stop, stop_details: details, model } = body;
  if (!Array.isArray(content)) return undefined;
  const completion: Completion = {
    text: content.map((block) => (block?.type === 'text' ? textOrNothing(block.text) : '')).join(''),
    usage: anthropicUsage(body),
    model: textOrNothing(model),
  };
  if (stop === 'refusal')
    completion.flaw = { kind: 'refusal', detail: textOrNothing(details?.category) ?? 'no reason given' };
  if (stop === 'max_tokens' || stop === 'model_context_window_exceeded' || stop === 'pause_turn') {
    completion.flaw = { kind: 'truncated', detail: `stop_reason is ${stop}` };
  }
  return completion;
}
