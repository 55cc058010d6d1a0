// Random jobs for the property test of the bill. To cover something new, add a line to one of the tables below.
import fc from 'fast-check';
import { VERTEX_TOKEN } from '../batch/support.ts';

/** Words, CJK and punctuation: the simulator counts from 0.21 to 0.6 tokens a byte for them. */
const longText = fc
  .tuple(fc.constantFrom('policy ', '規則と方針', '<#>;'), fc.constantFrom(40, 600, 9000))
  .map(([piece, characters]) => piece.repeat(Math.ceil(characters / piece.length)));

const some = (choices) => fc.record(choices, { requiredKeys: [] });
const always = fc.constant;
/** Text that is either in the job itself or in a variable. */
const inlineOrVariable = fc.oneof(longText, always('${POLICY}'));
const INPUT = { type: 'object', properties: { query: { type: 'string' } } };

const openAiTools = inlineOrVariable.map((description) => [
  { type: 'function', function: { name: 'look_up', description, parameters: INPUT } },
]);
const tiers = (...names) => fc.constantFrom(...names);
const cacheControl = fc.constantFrom({ type: 'ephemeral' }, { type: 'ephemeral', ttl: '1h' });
const compatible = { params: { tools: openAiTools } };
const unlisted = { ...compatible, needsPrice: true, prices: { input: 3, output: 7 }, embed: { input: 0.4 } };

/**
 * By model. `prices` are the list prices in US dollars per million tokens, written out so that they check the price
 * code. `params` are those that bear on the bill. `embed` is the provider's embedding model, and `batch` holds the job
 * keys of batch mode, where there is one. `keys` are set in every prompt job. `settings` are the simulator's.
 */
export const MODELS = {
  'openai/gpt-5-mini': {
    prices: { input: 0.25, output: 2, tiers: { flex: 0.5, priority: 1.8 } },
    params: { tools: openAiTools, service_tier: tiers('auto', 'default', 'flex', 'priority') },
    settings: { tier: tiers('default', 'priority') },
    embed: { model: 'openai/text-embedding-3-small', input: 0.02 },
    batch: {},
  },
  'openai/gpt-5.6': {
    prices: { input: 4, output: 20, tiers: { flex: 0.5, priority: 2 } },
    params: { service_tier: tiers('auto', 'flex'), prompt_cache_options: always({ mode: 'implicit' }) },
    keys: { api: fc.constantFrom('chat', 'responses') },
    batch: {},
  },
  'azure/gpt-4o-mini': {
    prices: { input: 0.15, output: 0.6, tiers: { priority: 0.25 / 0.15 } },
    params: { tools: openAiTools, service_tier: tiers('auto', 'priority') },
    embed: { model: 'azure/text-embedding-3-small', input: 0.02 },
    batch: {},
  },
  'anthropic/claude-haiku-4-5': {
    prices: { input: 1, output: 5 },
    params: {
      tools: inlineOrVariable.map((description) => [{ name: 'look_up', description, input_schema: INPUT }]),
      system: fc.oneof(
        inlineOrVariable,
        fc.record({ type: always('text'), text: inlineOrVariable, cache_control: cacheControl }).map((one) => [one]),
      ),
      cache_control: cacheControl,
    },
    batch: {},
  },
  'gemini/gemini-2.5-flash': {
    prices: { input: 0.3, output: 2.5 },
    params: { reasoning_effort: tiers('none', 'low') },
    batch: {},
  },
  'vertex/gemini-2.5-flash': {
    prices: { input: 0.3, output: 2.5, tiers: { flex: 0.5 } },
    params: {
      reasoning_effort: tiers('none', 'low'),
      service_tier: tiers('flex'),
      tools: inlineOrVariable.map((description) => [{ functionDeclarations: [{ name: 'look_up', description }] }]),
    },
    keys: { headers: always(VERTEX_TOKEN) },
    batch: { batch: { location: 'gs://bucket/batches' } },
  },
  'bedrock/amazon.nova-lite-v1:0': {
    prices: { input: 0.06, output: 0.24, cacheRead: 0.25, cacheWrite: 1, tiers: { flex: 0.5, priority: 1.75 } },
    params: {
      toolConfig: inlineOrVariable.map((description) => ({
        tools: [{ toolSpec: { name: 'look_up', description, inputSchema: { json: INPUT } } }],
      })),
      serviceTier: fc.record({ type: tiers('flex', 'priority') }),
    },
    batch: { batch: { roleArn: 'arn:aws:iam::000000000000:role/batch', location: 's3://bucket/batches' } },
    /** A share of their bill has to cover the worst case of 100, which is the least that Bedrock takes. */
    batchRows: 700,
  },
  'mistral/mistral-small-latest': { ...compatible, prices: { input: 0.1, output: 0.3 } },
  'openrouter/openai/gpt-4o-mini': {
    ...compatible,
    prices: { input: 0.15, output: 0.6 },
    stated: tiers('credits', 'byok'),
  },
  'groq/llama-3.3-70b-versatile': { ...compatible, prices: { input: 0.59, output: 0.79 } },
  'databricks/own': unlisted,
  'snowflake/own': { ...unlisted, embed: undefined },
  'ollama/own': unlisted,
  'vllm/own': unlisted,
  'llamacpp/own': unlisted,
};

/** Keys of any model job. */
const COMMON_KEYS = {
  dedupe: fc.boolean(),
  where: always('int(id) % 5 != 0'),
  column: always('answer'),
  limits: fc.record({ concurrency: fc.integer({ min: 1, max: 40 }) }),
  retry: fc.record({ attempts: fc.integer({ min: 1, max: 3 }) }),
  secrets: always(['POLICY']),
  apiKeyEnv: always('OWN_API_KEY'),
};
const PROMPT_KEYS = {
  system: fc.oneof(inlineOrVariable, always('Rules for row {{id}}: ${POLICY}')),
  schema: longText.map((description) => ({
    type: 'object',
    properties: { label: { type: 'string', description } },
    required: ['label'],
  })),
};
const EMBED_KEYS = { batchSize: fc.integer({ min: 1, max: 16 }) };

/** A test fails for a job key that is in neither list, so that a new key cannot go unconsidered. */
export const VARIED_KEYS = [
  ...Object.keys({ ...COMMON_KEYS, ...PROMPT_KEYS, ...EMBED_KEYS }),
  ...['model', 'api', 'prompt', 'messages', 'embed', 'params', 'maxTokens', 'price', 'mode', 'batch', 'budget'],
];
export const KEYS_WITHOUT_A_BILL = [
  'readableFolders',
  'auth',
  'headers',
  'rules',
  'keepReply',
  'name',
  'baseUrl',
  'http',
  'module',
  'id',
  'maxErrorRate',
  'format',
  'input',
];

const template = fc.constantFrom('Say {{text}}', '${POLICY} {{text}}', '{{text}} {{id}} {{text}}');

const afterExample = (example, prompt) =>
  [example, 'Yes', prompt].map((content, at) => ({ role: at === 1 ? 'assistant' : 'user', content }));

function promptJob(model, { params, prices, keys = {} }) {
  const cap = fc.constantFrom(16, 60, 2000);
  return fc
    .tuple(
      template,
      fc.tuple(some(PROMPT_KEYS), fc.record(keys)).map(([some, all]) => ({ ...some, ...all })),
      some(params),
      cap,
      fc.boolean(),
      fc.option(inlineOrVariable, { freq: 2 }),
    )
    .map(([prompt, keys, params, cap, isCapInParams, example]) => {
      const capField = /^(openai|azure)/.test(model) ? 'max_completion_tokens' : 'max_tokens';
      const capped = isCapInParams ? { params: { ...params, [capField]: cap } } : { params, maxTokens: cap };
      const examples = example && { prompt: undefined, system: undefined, messages: afterExample(example, prompt) };
      return { job: { model, prompt, ...keys, ...capped, ...examples }, prices };
    });
}

function embedJob(chatModel, { embed: { model = chatModel, input } }) {
  return fc
    .tuple(template, some(EMBED_KEYS))
    .map(([embed, keys]) => ({ job: { model, prompt: undefined, embed, ...keys }, prices: { input, output: 0 } }));
}

/** A job without its budget, its variables and rows, and the simulator's settings. */
export function randomJob(model, mode) {
  const known = MODELS[model];
  const prompt = { weight: 4, arbitrary: promptJob(model, known) };
  return fc
    .record({
      kind: known.embed ? fc.oneof(prompt, { weight: 1, arbitrary: embedJob(model, known) }) : prompt.arbitrary,
      keys: some(COMMON_KEYS),
      POLICY: longText,
      cell: fc.constantFrom('row', '文'.repeat(300), 'a cell of some length '.repeat(60)),
      settings: some({ outputTokens: always(1e6), ...known.settings }),
      stated: known.stated ?? always(undefined),
    })
    .map(({ kind: { job, prices }, keys, POLICY, cell, settings, stated }) => ({
      job: {
        ...job,
        ...keys,
        mode,
        ...(mode === 'batch' && known.batch),
        ...(known.needsPrice && { price: { input: prices.input, output: prices.output } }),
      },
      variables: { POLICY },
      rows: (mode === 'batch' && known.batchRows) || 30,
      // Rows differ in length, and some are duplicates.
      text: (row) => `${cell.slice(0, 3 + ((row % 4) * cell.length) / 3)} ${row % 11 === 0 ? 1 : row}`,
      settings: { ...settings, prices: { ...prices, stated } },
    }));
}
