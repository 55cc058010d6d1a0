import { join } from 'node:path';

export const KEYS = { OPENAI_API_KEY: 'sk-test-first', ROTATING_KEY: 'sk-test-old' };

const PROMPTED = {
  faults: { limits: { rpm: 18_000 } },
  banking: { limits: { rpm: 18_000 } },
  killed: { limits: { concurrency: 20 } },
  paused: {},
  damaged: { limits: { concurrency: 10 } },
  rotated: { apiKeyEnv: 'ROTATING_KEY', limits: { concurrency: 5 } },
  slow: { limits: { rpm: 2 } },
  crowd: { limits: { rpm: 600 } },
  plain: {},
  typed: {
    schema: {
      type: 'object',
      properties: { urgent: { type: 'boolean' }, topics: { type: 'array', items: { type: 'string' } } },
      required: ['urgent', 'topics'],
    },
  },
  batch: { mode: 'batch' },
  // The simulator's answers are random, so only an enum of one value can be learned from them.
  distilled: {
    schema: { type: 'object', properties: { kind: { enum: ['ticket'] } }, required: ['kind'] },
    distill: { embedder: 'openai/text-embedding-3-small', agreement: 0.9 },
  },
  delta: { format: 'delta' },
  second: { where: 'length > 6', column: 'second' },
  udf: {},
  snow: { dedupe: false },
  spark: {
    prompt: '{{text}} in {{language}}',
    limits: { rpm: 1200 },
    schema: {
      type: 'object',
      properties: {
        label: { type: 'string' },
        count: { type: 'integer' },
        "it's": { type: 'array', items: { type: 'boolean' } },
      },
      required: ['label', 'count', "it's"],
    },
  },
  bedrock: { model: 'bedrock/us.amazon.nova-lite-v1:0' },
  embed: { model: 'openai/text-embedding-3-small', prompt: undefined, embed: '{{text}}' },
  cli: { prompt: '{{text}}' },
  'cli-pause': { prompt: '{{text}}', limits: { concurrency: 4 } },
  'cli-batch': { prompt: '{{text}}', mode: 'batch' },
};

/** Each of these has a simulator of its own, so that tests can run side by side and still read a bill. */
export const SIMULATED = ['examples', ...Object.keys(PROMPTED)];

const ON_AWS = {
  second: { follows: 'first' },
  udf: { redshift: true },
  snow: { snowflake: {} },
  spark: { spark: true },
};

export function testJobs(simulators) {
  const module = join(import.meta.dirname, 'measure.ts');
  const schema = { type: 'integer' };
  return [
    ...Object.entries(PROMPTED).map(([name, keys]) => ({
      job: { name, model: 'openai/gpt-4o-mini', baseUrl: simulators[name], prompt: 'Classify: {{text}}', ...keys },
      ...ON_AWS[name],
    })),
    { job: { name: 'http', http: { url: `${simulators.examples}/simulator/bill?for={{text}}` } } },
    { job: { name: 'first', module, schema, column: 'length' } },
    { job: { name: 'hangs', module, schema } },
  ];
}
