import { z } from 'zod';
import { InvalidInputError } from '../../errors.ts';
import { type Answer, FAILURES, type FailureName, type HttpReply, type IncomingRequest } from './dialect.ts';
import { pricesShape } from './prices.ts';

const positive = z.number().positive();
const count = z.number().int().positive();
const failure = z.enum(Object.keys(FAILURES) as FailureName[]);

const hook = <T>(): z.ZodType<T> => z.custom<T>((value) => typeof value === 'function', 'must be a function');

const settingsShape = z.strictObject({
  /** The median, if `latencySigma` is above 0. */
  latencyMs: z.number().nonnegative().default(0),
  /** The standard deviation of the latency's logarithm. */
  latencySigma: z.number().nonnegative().default(0),
  rpm: positive.optional(),
  tpm: positive.optional(),
  inputTpm: positive.optional(),
  outputTpm: positive.optional(),
  /** Whether replies state the limits and when to retry. */
  rateHeaders: z.boolean().default(true),
  /** The share of accepted requests that fail, each with one of `faultKinds`. */
  faults: z.number().min(0).max(1).default(0),
  faultKinds: z.array(failure).min(1).default(['server_error', 'unavailable', 'throttled', 'dropped']),
  seed: z.number().int().default(1),
  /** Every call fails like this until the setting is cleared. */
  outage: failure.optional(),
  apiKey: z.string().min(1).optional(),
  /** The models that exist. By default all do. */
  models: z.array(z.string()).optional(),
  contextTokens: count.optional(),
  /** A shorter start is not cached, whatever the model. */
  cacheLeastTokens: count.default(1024),
  /** Calls served at once. The others queue in order of arrival. */
  slots: count.optional(),
  /** Bills this much output for an answer, up to its cap, as if the model had reasoned first. */
  outputTokens: count.optional(),
  /** Without them, the bill's `usd` stays 0. */
  prices: pricesShape.optional(),
  /** The service tier of a call that names none, as an OpenAI project can set it. */
  tier: z.string().default('default'),
  script: hook<Script>().optional(),
  /** How long a batch takes. */
  batchMs: z.number().nonnegative().default(1000),
  /** How many rows unfinished batches may hold together. */
  batchQueueRows: z.number().int().nonnegative().optional(),
  batchScript: hook<(batch: { number: number; size: number }) => BatchFate | undefined>().optional(),
});

export type Settings = z.output<typeof settingsShape>;

/** `null` or `undefined` puts a setting back to its default. */
export type SettingChanges = { [Name in keyof Settings]?: Settings[Name] | null };

/** Sees each valid call that the quota and the faults let through. Returning nothing leaves the usual answer. */
type Script = (call: ScriptedCall) => Scripted | undefined | Promise<Scripted | undefined>;

interface ScriptedCall {
  model: string;
  /** The last user message, or the first text to embed. */
  prompt: string;
  prompts: string[];
  body: unknown;
  /** Absent for a row of a batch. */
  request?: IncomingRequest;
}

/** An answer is billed; a `failure` or a raw `reply` is not. */
export interface Scripted
  extends Partial<Pick<Answer, 'text' | 'stop' | 'outputTokens' | 'reasoningTokens' | 'webSearches'>> {
  /** Billed besides the request's own, as for search results or a gateway's system prompt. */
  extraInputTokens?: number;
  failure?: FailureName;
  reply?: HttpReply;
  latencyMs?: number;
}

interface BatchFate {
  durationMs?: number;
  /** The share of its rows after which the batch expires. */
  expiresAfter?: number;
  /** Fails the whole batch, after its create has succeeded. */
  failure?: FailureName;
  /** Runs when the batch exists and the caller does not know it yet. */
  beforeReply?: () => unknown;
  losesReply?: boolean;
}

export function changeSettings(settings: Partial<Settings>, changes: SettingChanges): Settings {
  const given = Object.entries({ ...settings, ...changes }).filter(([, value]) => value != null);
  const { data, error } = settingsShape.safeParse(Object.fromEntries(given));
  if (data) return data;
  const problems = error.issues.map(({ path, message }) => [...path, message].join(': '));
  throw new InvalidInputError(`The simulator's settings are not valid. ${problems.join('; ')}.`);
}
