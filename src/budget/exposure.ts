import { isPromptJob, type Job, messagesOf } from '../job/job.ts';
import { expand, fill, parseTemplate } from '../job/template.ts';
import { tierIn } from '../job/tier.ts';
import { type Target, targetOf } from '../tasks/model/providers/presets.ts';
import type { Task, Usage } from '../tasks/task.ts';
import { expandSetting } from '../tasks/variables.ts';

/** What changes the price of the same tokens. */
export type Terms = Pick<Usage, 'tier' | 'fast' | 'regional'>;

/** All that a job's settings allow one call to be billed for, besides the bytes of its request. */
export interface Exposure {
  /** Undefined where nothing caps the answer. */
  outputTokens: number | undefined;
  /** Input that the request's size leaves out, because the provider adds it or a later way of asking does. */
  hiddenInputTokens: number;
  /** The bytes that every call sends, whatever its row. */
  constantBytes: number;
  /** The terms that the job asks for. */
  askedTerms: Terms;
  /** Each of the ways in which the provider may choose to bill the same tokens. */
  terms: Terms[];
  mayCacheForAnHour: boolean;
  /** The models that may answer in place of the job's. */
  fallbackModels: string[];
  /** A router's fee, as a factor on the upstream provider's bill. */
  markup: number;
  /** Why the bill has no knowable worst case, if it has none. */
  openEnded: string | undefined;
}

/** Anthropic describes tools and schemas to the model in a system prompt of its own, of up to about 750 tokens. */
const TOOL_PROMPT_TOKENS = 800;
/** The sentence that introduces a schema when the model has to be told it. */
const SCHEMA_SENTENCE_BYTES = 120;
/** OpenRouter's fee on a call that is made with the user's own upstream key. */
const OPENROUTER_MARKUP = 1.05;

const CAP = /^(max_?(completion_?|output_?|new_?)?tokens|num_predict|n_predict)$/i;
const CHOICES = /^(n|best_of|candidate_?count)$/i;
const THINKING_BUDGET = /^(budget_tokens|thinking_?budget)$/i;
/** Parameters that have the provider fetch, run or generate something that the request does not hold. */
const SERVER_WORK =
  /^(web_search(_options)?|search_parameters|enable_search|google_?search(Retrieval)?|googleMaps|enterpriseWebSearch|urlContext|codeExecution|retrieval|plugins|mcp_servers|container|data_sources|fallbacks|context_management|cached_?content|previous_response_id|conversation|prompt|preset|audio|systemTool)$/i;
/** These hold the user's own words, so a key within them is no parameter. */
const FREE_FORM = /^(properties|metadata|requestMetadata|promptVariables)$/;
const SEARCHING_MODEL = /:online$|-search-|deep-research|(^|\/)(sonar|compound)/;
/** On OpenRouter, each of these makers' models has one price. Other models cost what their host asks. */
const ONE_PRICE_MODEL = /^(openai\/(?!gpt-oss)|anthropic\/|google\/gemini)|:free$/;

export function exposureOf(job: Job, task: Task): Exposure {
  const lookup = (name: string): string => task.sent.variables[name] ?? '';
  const params = isPromptJob(job) ? expandSetting(job.params ?? {}, lookup) : {};
  const target = job.model === undefined ? undefined : targetOf(job);
  const settings = settingsIn(params);
  const valuesOf = (name: RegExp): unknown[] => settings.filter(([key]) => name.test(key)).map(([, value]) => value);
  const largest = (name: RegExp): number => Math.max(0, ...valuesOf(name).map((value) => Number(value) || 0));

  const askedTerms = { regional: task.regional, ...termsAskedIn(params, target) };
  const isClaude = /claude/.test(target?.model ?? '');
  // Some servers take a cap of -1 to mean none.
  const cap = Math.max(task.maxOutputTokens ?? 0, largest(CAP));
  // Claude thinks within its cap. Elsewhere a budget for thinking may come on top of it.
  const thinking = isClaude ? 0 : largest(THINKING_BUDGET);
  // The tokens of a predicted output that the model does not use are billed as output too.
  const perChoice = cap + thinking + bytesOf(params.prediction);

  const { schema } = task.sent.settings as { schema?: unknown };
  const hasTools = valuesOf(/^(tools|functions)$/).length > 0;
  const texts = [...messagesOf(job).map(({ content }) => content), job.embed].map((text = '') => {
    const withoutCells = parseTemplate(text).filter((part) => typeof part === 'string' || 'variable' in part);
    return expand(fill(withoutCells, new Map()), lookup);
  });

  return {
    outputTokens: isPromptJob(job) && cap === 0 ? undefined : perChoice * (largest(CHOICES) || 1),
    hiddenInputTokens:
      (hasTools || (schema && isClaude) ? TOOL_PROMPT_TOKENS : 0) +
      (schema ? SCHEMA_SENTENCE_BYTES + bytesOf(schema) : 0),
    constantBytes: Buffer.byteLength(texts.join('')) + (settings.length > 0 ? bytesOf(params) : 0) + bytesOf(schema),
    askedTerms,
    // A provider may serve a call on cheaper terms than were asked for, so the standard ones are always among them.
    terms: isPromptJob(job) ? [{ regional: task.regional }, dearestTerms(askedTerms, params, target)] : [{}],
    mayCacheForAnHour: valuesOf(/^ttl$/).includes('1h'),
    fallbackModels: Array.isArray(params.models) ? params.models.map(String) : [],
    markup: target?.providerName === 'openrouter' && !job.price ? OPENROUTER_MARKUP : 1,
    openEnded: target && isPromptJob(job) ? whyOpenEnded(target, params, settings) : undefined,
  };
}

function termsAskedIn(params: Record<string, unknown>, target: Target | undefined): Terms {
  if (target?.provider.pricedAs === 'anthropic') {
    return { fast: params.speed === 'fast', regional: params.inference_geo === 'us' };
  }
  return { tier: tierIn(params), fast: Object(params.performanceConfig).latency === 'optimized' };
}

/** Where a request leaves its terms open, an account's own settings can make them dearer. */
function dearestTerms(asked: Terms, params: Record<string, unknown>, target: Target | undefined): Terms {
  const provider = target?.provider.pricedAs;
  if (provider === 'anthropic') return { ...asked, regional: params.inference_geo !== 'global' };
  return provider === 'openai' || provider === 'azure' ? { ...asked, tier: asked.tier ?? 'priority' } : asked;
}

function whyOpenEnded(
  { providerName, model }: Target,
  params: Record<string, unknown>,
  settings: [string, unknown][],
): string | undefined {
  const work = settings.find(([key, value]) => SERVER_WORK.test(key) && isSet(value));
  if (work) return `the provider bills for what it does with ${work[0]} in params`;
  const tools = Array.isArray(params.tools) ? params.tools : [];
  const serverTool = tools.find((tool) => tool?.type && tool.type !== 'function' && tool.type !== 'custom');
  if (serverTool) return `the provider runs the tool ${serverTool.type} and bills for what it finds`;
  if (SEARCHING_MODEL.test(model)) return `${model} searches the web and bills for what it finds`;
  if (/grok/.test(model) && !/non-reasoning/.test(model)) return `maxTokens does not cap the reasoning of ${model}`;
  if (params.enable_thinking && !params.thinking_budget) return 'maxTokens does not cap what enable_thinking costs';
  const models = [model, ...(Array.isArray(params.models) ? params.models : [])];
  const routed = providerName === 'openrouter' && models.find((name) => !ONE_PRICE_MODEL.test(name));
  return routed ? `OpenRouter chooses the host of ${routed}, and hosts differ in price` : undefined;
}

/** Every key and value in the parameters, at any depth, since each dialect nests its settings in its own way. */
function settingsIn(value: unknown): [string, unknown][] {
  if (typeof value !== 'object' || value === null) return [];
  return Object.entries(value).flatMap((entry) => [entry, ...(FREE_FORM.test(entry[0]) ? [] : settingsIn(entry[1]))]);
}

function isSet(value: unknown): boolean {
  return Array.isArray(value) ? value.length > 0 : Boolean(value);
}

function bytesOf(value: unknown): number {
  return value === undefined || value === null ? 0 : Buffer.byteLength(JSON.stringify(value));
}
