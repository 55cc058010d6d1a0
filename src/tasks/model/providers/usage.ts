import type { Message } from '@anthropic-ai/sdk/resources/messages';
import type { ConverseResponse } from '@aws-sdk/client-bedrock-runtime';
import type { Usage } from '../../task.ts';
import { reported, textOrNothing } from './dialect.ts';

/** The names that providers give to the tier that has their list price. */
const STANDARD_TIERS = new Set(['', 'auto', 'default', 'standard', 'on_demand']);
const XAI_TICKS_PER_USD = 1e10;

/** OpenAI's usage block under both of its APIs' names, with what its imitators add. Any field may hold anything. */
interface CompatibleUsage {
  prompt_tokens?: unknown;
  input_tokens?: unknown;
  completion_tokens?: unknown;
  output_tokens?: unknown;
  total_tokens?: unknown;
  prompt_tokens_details?: TokenDetails | null;
  input_tokens_details?: TokenDetails | null;
  completion_tokens_details?: TokenDetails | null;
  /** DeepSeek. */
  prompt_cache_hit_tokens?: unknown;
  /** Together and Moonshot. */
  cached_tokens?: unknown;
  /** A number at OpenRouter, and an object at Perplexity. */
  cost?: unknown;
  is_byok?: unknown;
  cost_details?: { upstream_inference_cost?: unknown } | null;
  server_tool_use_details?: { web_search_requests?: unknown } | null;
  /** xAI. */
  cost_in_usd_ticks?: unknown;
  /** DeepInfra. */
  estimated_cost?: unknown;
}

interface TokenDetails {
  cached_tokens?: unknown;
  cache_write_tokens?: unknown;
  audio_tokens?: unknown;
}

/** The usage of a chat completion, a response or a list of embeddings. */
export function openAiUsage(body: {
  usage?: object | null;
  service_tier?: unknown;
  output?: unknown;
  choices?: unknown;
}): Usage | undefined {
  const usage: CompatibleUsage = body.usage ?? {};
  const input = reported(usage.prompt_tokens) ?? reported(usage.input_tokens);
  const output = reported(usage.completion_tokens) ?? reported(usage.output_tokens);
  const total = reported(usage.total_tokens);
  const costUsd = statedCost(usage);
  // No prompt has 0 tokens. A gateway that has no count writes zeros, and the call is billed all the same.
  if (!input && !total && costUsd === undefined) return undefined;

  const inputTokens = input ?? Math.max(0, (total ?? 0) - (output ?? 0));
  const details = usage.prompt_tokens_details ?? usage.input_tokens_details;
  return {
    inputTokens,
    // Gemini and xAI bill reasoning as output, and count it only in the total.
    outputTokens: Math.max(output ?? 0, (total ?? 0) - inputTokens),
    lacksOutput:
      ((body.choices ?? body.output) !== undefined && output === undefined && !(input && total)) || undefined,
    cacheReadTokens:
      reported(details?.cached_tokens) ?? reported(usage.prompt_cache_hit_tokens) ?? reported(usage.cached_tokens),
    cacheWriteTokens: reported(details?.cache_write_tokens),
    audioInputTokens: positive(details?.audio_tokens),
    audioOutputTokens: positive(usage.completion_tokens_details?.audio_tokens),
    webSearches: positive(usage.server_tool_use_details?.web_search_requests) ?? searchesIn(body.output),
    tier: tierOf(body.service_tier),
    costUsd,
  };
}

function statedCost(usage: CompatibleUsage): number | undefined {
  const cost = reported(usage.cost) ?? reported(Object(usage.cost).total_cost) ?? reported(usage.estimated_cost);
  if (usage.is_byok === true) {
    // With the user's own upstream key, `cost` is only OpenRouter's fee. The upstream provider bills the rest.
    const upstream = reported(usage.cost_details?.upstream_inference_cost);
    return upstream === undefined ? undefined : upstream + (cost ?? 0);
  }
  const ticks = reported(usage.cost_in_usd_ticks);
  return ticks === undefined ? cost : ticks / XAI_TICKS_PER_USD;
}

/** The Responses API lists its searches among the output, and leaves them out of the usage. */
function searchesIn(output: unknown): number | undefined {
  return Array.isArray(output) ? positive(output.filter((item) => item?.type === 'web_search_call').length) : undefined;
}

export function anthropicUsage({ usage }: Partial<Message>): Usage | undefined {
  if (!usage || reported(usage.input_tokens) === undefined) return undefined;
  // The top-level counts leave out the passes that compact the context or consult an advisor.
  const { iterations } = usage as { iterations?: unknown };
  const sidePasses = Array.isArray(iterations) ? iterations.filter((pass) => pass && pass.type !== 'message') : [];
  const passes: Message['usage'][] = [usage, ...sidePasses];
  const sum = (count: (pass: Message['usage']) => unknown): number =>
    passes.reduce((tokens, pass) => tokens + (reported(count(pass)) ?? 0), 0);

  const cacheReadTokens = sum((pass) => pass.cache_read_input_tokens);
  const cacheWriteTokens = sum((pass) => pass.cache_creation_input_tokens);
  const inputTokens = sum((pass) => pass.input_tokens) + cacheReadTokens + cacheWriteTokens;
  const webSearches = positive(usage.server_tool_use?.web_search_requests);
  if (inputTokens === 0 && !webSearches) return undefined;
  return {
    inputTokens,
    outputTokens: sum((pass) => pass.output_tokens),
    cacheReadTokens,
    cacheWriteTokens,
    hourCacheWriteTokens: positive(sum((pass) => pass.cache_creation?.ephemeral_1h_input_tokens)),
    webSearches,
    // Anthropic's `service_tier` is not read: its priority tier is capacity that was bought beforehand.
    fast: usage.speed === 'fast' || undefined,
    regional: usage.inference_geo === 'us' || undefined,
  };
}

export function bedrockUsage({ usage, serviceTier, performanceConfig }: Partial<ConverseResponse>): Usage | undefined {
  const uncached = reported(usage?.inputTokens);
  if (!usage || uncached === undefined) return undefined;
  const cacheReadTokens = reported(usage.cacheReadInputTokens) ?? 0;
  const cacheWriteTokens = reported(usage.cacheWriteInputTokens) ?? 0;
  const writes = Array.isArray(usage.cacheDetails) ? usage.cacheDetails : [];
  return {
    inputTokens: uncached + cacheReadTokens + cacheWriteTokens,
    outputTokens: reported(usage.outputTokens) ?? 0,
    cacheReadTokens,
    cacheWriteTokens,
    hourCacheWriteTokens: positive(writes.find((write) => write?.ttl === '1h')?.inputTokens),
    tier: tierOf(serviceTier?.type),
    fast: performanceConfig?.latency === 'optimized' || undefined,
  };
}

function tierOf(value: unknown): string | undefined {
  const tier = textOrNothing(value)?.toLowerCase();
  return tier === undefined || STANDARD_TIERS.has(tier) ? undefined : tier;
}

function positive(value: unknown): number | undefined {
  return reported(value) || undefined;
}
