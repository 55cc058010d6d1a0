import type { Message } from '@anthropic-ai/sdk/resources/messages';
import type { ConverseResponse } from '@aws-sdk/client-bedrock-runtime';
import type { ChatCompletion } from 'openai/resources/chat/completions';
import type { Usage } from '../../task.ts';
import { reported } from './dialect.ts';

/** The usage of a chat completion or of a list of embeddings. */
export function openAiUsage({
  usage,
}: {
  usage?: Partial<ChatCompletion['usage']> & { cost?: number };
}): Usage | undefined {
  const inputTokens = reported(usage?.prompt_tokens);
  if (!usage || inputTokens === undefined) return undefined;
  const cache: { cached_tokens?: number; cache_write_tokens?: number } | undefined = usage.prompt_tokens_details;
  return {
    inputTokens,
    // Gemini bills thinking as output, and counts it only in the total.
    outputTokens: Math.max(reported(usage.completion_tokens) ?? 0, (reported(usage.total_tokens) ?? 0) - inputTokens),
    cacheReadTokens: reported(cache?.cached_tokens),
    cacheWriteTokens: reported(cache?.cache_write_tokens),
    costUsd: reported(usage.cost),
  };
}
export function anthropicUsage({ usage }: Partial<Message>): Usage | undefined {
  const uncached = reported(usage?.input_tokens);
  if (!usage || uncached === undefined) return undefined;
  const cacheReadTokens = reported(usage.cache_read_input_tokens) ?? 0;
  const cacheWriteTokens = reported(usage.cache_creation_input_tokens) ?? 0;
  const outputTokens = reported(usage.output_tokens) ?? 0;
  return {
    inputTokens: uncached + cacheReadTokens + cacheWriteTokens,
    outputTokens,
    cacheReadTokens,
    cacheWriteTokens,
  };
}

export function bedrockUsage({ usage }: Partial<ConverseResponse>): Usage | undefined {
  const uncached = reported(usage?.inputTokens);
  if (!usage || uncached === undefined) return undefined;
  const cacheReadTokens = reported(usage.cacheReadInputTokens) ?? 0;
  const cacheWriteTokens = reported(usage.cacheWriteInputTokens) ?? 0;
  const outputTokens = reported(usage.outputTokens) ?? 0;
  return {
    inputTokens: uncached + cacheReadTokens + cacheWriteTokens,
    outputTokens,
    cacheReadTokens,
    cacheWriteTokens,
  };
}
