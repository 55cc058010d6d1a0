import fc from 'fast-check';
import type { Settings } from '../model/settings.ts';
import { action, rarely, type Table } from './action.ts';

/** The values that each key or variable takes. To vary a new one, add it here and in model/settings.ts. */
const VALUES: { [Key in keyof Settings]: Settings[Key][] } = {
  kind: ['model', 'POST', 'GET'],
  wording: ['Sort', 'Label', 'To ${TARGET}', 'By ${AUTHOR}'],
  host: ['${API}', 'http://one.test', 'http://two.test'],
  model: ['anthropic/medium', 'openai/small', 'openai/large'],
  system: ['Be brief', undefined],
  temperature: [0, 1, undefined],
  maxTokens: [30, 10],
  fields: [['label', 'why'], ['why', 'label'], ['name', 'why'], undefined],
  tags: [['x'], ['x', 'y'], undefined],
  identity: ['row', 'id', 'request'],
  column: ['answer', 'response'],
  quotes: ['none', undefined],
  mode: ['batch', 'sync'],
  format: ['delta', 'parquet'],
  idempotent: [true, false],
  concurrency: [1, 2, undefined],
  rps: [1, 4, undefined],
  // Fewer could be used up by the two faults that one run may meet.
  attempts: [3, undefined],
  budget: [0.35, 0.75, 1.5],
  // A rate of 1 lets an outage turn rows into errors, so it is set only where a pause asks for it.
  maxErrorRate: [undefined],
  rule: ['empty', 'error', undefined],
  keepReply: [true, undefined],
  typed: [true, undefined],
  // Only a project with a picture sets it.
  attaches: [undefined],
  TARGET: ['German', 'French'],
  AUTHOR: ['Other Writer 3', 'Some Writer 2'],
  API: ['http://production.test', 'http://staging.test'],
  SERVICE_KEY: ['sk-second-9876543210', 'sk-first-0123456789'],
};

/** The keys that users change most. */
const OFTEN: (keyof Settings)[] = ['wording', 'wording', 'tags', 'quotes', 'TARGET', 'API', 'fields', 'mode'];
const KEYS = (Object.keys(VALUES) as (keyof Settings)[]).filter((key) => VALUES[key].length > 1);

/** One key with its new value. JSON has no `undefined`, so null takes the key out of the job. */
export type Change = [key: keyof Settings, value: unknown];

const choiceOf = (key: keyof Settings): fc.Arbitrary<unknown> => fc.constantFrom<unknown>(...VALUES[key]);

export const change: fc.Arbitrary<Change> = fc.oneof(
  ...[...OFTEN, ...KEYS].map((key) => choiceOf(key).map((value): Change => [key, value ?? null])),
);

export const firstJob = fc
  .record(
    Object.fromEntries(KEYS.map((key) => [key, rarely(key === 'kind' || OFTEN.includes(key) ? 2 : 3, choiceOf(key))])),
  )
  .map((job) => JSON.parse(JSON.stringify(job)) as Partial<Settings>);

export function changed(settings: Settings, [key, value]: Change): Settings {
  return { ...settings, [key]: value ?? undefined };
}

export const JOB_CHANGES: Table = {
  set: action(16, change, (project, args) => {
    project.count(`set: ${args[0]}`);
    project.settings = changed(project.settings, args);
  }),
};
