import { InvalidInputError } from '../../../errors.ts';
import type { Job } from '../../../job/job.ts';
import { PDF } from '../../../media/formats.ts';
import { DATABRICKS_SUBSET, GEMINI_SUBSET, GRAMMAR_SUBSET, OPENAI_SUBSET } from '../../../schema/subset.ts';
import { anthropic } from './anthropic.ts';
import { bedrock } from './bedrock.ts';
import { claudeCache, geminiCache, openAiCache } from './cache-rules.ts';
import { bearer, type ProviderSpec } from './dialect.ts';
import { openAiEmbeddings } from './embeddings.ts';
import { GEMINI_FILES, IMAGES_AND_LINKS, IMAGES_ONLY, OLLAMA_FILES, OPENAI_FILES } from './file-support.ts';
import { openAiChat } from './openai.ts';
import { hasOnlyResponses, responses } from './responses.ts';
import { vertex } from './vertex.ts';

/** A provider that speaks OpenAI's dialect. Where its limits are not published, these are cautious. */
function compatible(own: Partial<ProviderSpec> & { keyVariable: string }): ProviderSpec {
  return {
    tokenRule: 'used',
    schemaSubset: OPENAI_SUBSET,
    chat: openAiChat('max_tokens'),
    embeddings: openAiEmbeddings({ maxTexts: 64, maxTextBytes: 32_000 }),
    files: OPENAI_FILES,
    headers: bearer,
    ...own,
  };
}

function selfHosted(keyVariable: string, baseUrl: string, files = IMAGES_AND_LINKS): ProviderSpec {
  return compatible({ keyVariable, baseUrl, files, basePath: '/v1', selfHosted: true, schemaSubset: GRAMMAR_SUBSET });
}

const openai = compatible({
  baseUrl: 'https://api.openai.com/v1',
  keyVariable: 'OPENAI_API_KEY',
  pricedAs: 'openai',
  tokenRule: 'larger',
  chat: openAiChat('max_completion_tokens', { detail: 'high' }),
  embeddings: openAiEmbeddings({ maxTexts: 2048, maxTextBytes: 300_000, base64: true }),
});

const PRESETS: Record<string, (model: string) => ProviderSpec> = {
  openai: (model) => ({ ...openai, cache: openAiCache(model) }),
  anthropic: (model) => ({ ...anthropic, cache: claudeCache(model) }),
  bedrock,
  azure: (model) => ({
    ...openai,
    cache: { ...openAiCache(model), notInBatches: true },
    baseUrl: undefined,
    basePath: '/openai/v1',
    keyVariable: 'AZURE_OPENAI_API_KEY',
    pricedAs: 'azure',
    tokenRule: 'sum',
    // An Entra token is a JWT.
    headers: (key) => (key === '' || /^eyJ.*\..*\./.test(key) ? bearer(key) : { 'api-key': key }),
  }),
  vertex,
  gemini: (model) =>
    compatible({
      baseUrl: 'https://generativelanguage.googleapis.com/v1beta/openai',
      keyVariable: 'GEMINI_API_KEY',
      pricedAs: 'google',
      schemaSubset: GEMINI_SUBSET,
      chat: openAiChat('max_tokens', { pdfAsImage: true }),
      files: GEMINI_FILES,
      cache: geminiCache(model),
      embeddings: openAiEmbeddings({ maxTexts: 100, maxTextBytes: 80_000 }),
    }),
  mistral: () =>
    compatible({
      baseUrl: 'https://api.mistral.ai/v1',
      keyVariable: 'MISTRAL_API_KEY',
      pricedAs: 'mistral',
      files: IMAGES_AND_LINKS,
      chat: openAiChat('max_tokens', { adjust: ({ seed, ...request }) => ({ random_seed: seed, ...request }) }),
    }),
  openrouter: (model) =>
    compatible({
      baseUrl: 'https://openrouter.ai/api/v1',
      keyVariable: 'OPENROUTER_API_KEY',
      pricedAs: 'openrouter',
      cache: model.startsWith('anthropic/') ? { ...claudeCache(model), readsSkipQuota: false } : undefined,
      // Without `require_parameters`, a request may be routed to an upstream that ignores the format. With it, only
      // upstreams that list every parameter are used, and most list the cap as `max_tokens` alone.
      chat: openAiChat('max_tokens', {
        marksAsAnthropic: true,
        adjust: ({ max_completion_tokens: cap, ...request }) => ({
          max_tokens: cap,
          ...request,
          ...(request.response_format && { provider: { require_parameters: true, ...Object(request.provider) } }),
        }),
      }),
    }),
  databricks: () =>
    compatible({
      basePath: '/serving-endpoints',
      keyVariable: 'DATABRICKS_TOKEN',
      tokenRule: 'sum-refunded',
      schemaSubset: DATABRICKS_SUBSET,
      files: IMAGES_ONLY,
    }),
  snowflake: () =>
    compatible({
      basePath: '/api/v2/cortex/v1',
      keyVariable: 'SNOWFLAKE_PAT',
      chat: openAiChat('max_completion_tokens'),
      embeddings: undefined,
      files: IMAGES_ONLY,
    }),
  ollama: () => selfHosted('OLLAMA_API_KEY', 'http://127.0.0.1:11434/v1', OLLAMA_FILES),
  vllm: () => selfHosted('VLLM_API_KEY', 'http://127.0.0.1:8000/v1'),
  llamacpp: () => selfHosted('LLAMA_API_KEY', 'http://127.0.0.1:8080/v1'),
};

/** What a job's `model` and `baseUrl` name. */
export interface Target {
  providerName: string;
  provider: ProviderSpec;
  /** Without the provider's name. */
  model: string;
  /** With `${NAME}` unexpanded. More than one are replicas. */
  baseUrls: [string, ...string[]];
  /** Set where the job chooses the Responses API although its model has another. */
  chosenApi?: 'responses';
}

export function targetOf(job: Job): Target {
  const [prefix = '', ...rest] = (job.model ?? '').split('/');
  const providerName = prefix.toLowerCase();
  const model = rest.join('/');
  // Vertex also has endpoints in OpenAI's dialect, where a model is named `google/…`. Gateways serve Claude in it too.
  const namesChat = /^claude|\//.test(model) || /\/(endpoints\/|chat\/completions)/.test(String(job.baseUrl));
  const isVertexChat = providerName === 'vertex' && job.baseUrl && (job.api === 'chat' || namesChat);
  const preset = Object.hasOwn(PRESETS, providerName) && !isVertexChat ? PRESETS[providerName] : undefined;
  if (!preset && !job.baseUrl) {
    throw new InvalidInputError(
      `model: unknown provider "${prefix}". Use one of ${Object.keys(PRESETS).join(', ')}, ` +
        'or set baseUrl to any other OpenAI-compatible endpoint.',
    );
  }
  const keyVariable = `${providerName.toUpperCase().replace(/\W/g, '_')}_API_KEY`;
  const provider = preset?.(model) ?? compatible({ keyVariable, pricedAs: providerName });
  const [first, ...others] = [job.baseUrl ?? provider.baseUrl ?? []].flat().map((url) => completeUrl(url, provider));
  if (first === undefined) {
    const example = provider.sign ? ', or AWS_REGION to be set' : `, such as https://<your host>${provider.basePath}`;
    throw new InvalidInputError(`model: ${providerName} needs a baseUrl${example}.`);
  }
  return withApi({ providerName, provider, model, baseUrls: [first, ...others] }, job);
}

function withApi(target: Target, { api }: Job): Target {
  const { providerName, provider, model } = target;
  if (api && provider.chat.path(model) !== '/chat/completions') {
    throw new InvalidInputError(`api chooses between OpenAI's APIs, and ${providerName} has its own. Remove it.`);
  }
  const hasNoOther = (providerName === 'openai' || providerName === 'azure') && hasOnlyResponses(model);
  if (api ? api === 'chat' : !hasNoOther) return target;
  if (providerName === 'gemini') throw new InvalidInputError('api: gemini has no Responses API. Remove it.');
  const { types, links } = provider.files;
  const files = { ...provider.files, links: types.includes(PDF) ? [...links, 'document' as const] : links };
  // A gateway's marks for the cache are known only in its other API.
  const cache = providerName === 'openrouter' ? undefined : provider.cache;
  return {
    ...target,
    provider: { ...provider, chat: responses, files, cache },
    chosenApi: hasNoOther ? undefined : 'responses',
  };
}

/** Takes a base URL as people paste it: with a slash at the end, as a bare host, or with the whole path. */
function completeUrl(url: string, provider: ProviderSpec): string {
  const [address = '', query] = url.trim().split(/(?=\?)/);
  if (/^[^/]*\/\/[^/]*@/.test(address)) {
    throw new InvalidInputError('baseUrl must not hold a user name or password. Name the key with apiKeyEnv.');
  }
  if (!address.includes('${') && !URL.canParse(address)) {
    throw new InvalidInputError(`baseUrl: ${address} is not a valid URL.`);
  }
  const base = address.replace(/(\/(chat\/completions|embeddings|messages|responses))?\/*$/, '');
  const isBareHost = base.split('/').length === 3;
  return base + (isBareHost ? (provider.basePath ?? '') : '') + (query ?? '');
}
