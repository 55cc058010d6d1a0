import type { JobFile } from './schema.ts';

export type JsonSchema = Record<string, unknown>;

/** A Zod, Valibot, ArkType or other value that follows https://standardschema.dev. */
export interface StandardSchema {
  readonly '~standard': { readonly vendor: string; readonly validate: (value: unknown) => unknown };
}

/** A job as its author writes it: the keys of a job file. */
export type JobDefinition = Omit<JobFile, 'schema'> & { schema?: string | JsonSchema | StandardSchema };

/**
 * A valid job with its defaults filled in, its schema file read and its module's path made absolute.
 * It is a valid definition too and, unless `schema` is a Standard Schema value, plain JSON.
 */
export interface Job extends Omit<JobDefinition, 'schema'> {
  name: string;
  column: string;
  mode: 'sync' | 'batch';
  format: 'parquet' | 'delta';
  dedupe: boolean;
  limits: NonNullable<JobFile['limits']>;
  retry: { attempts: number; timeoutSeconds: number };
  input: NonNullable<JobFile['input']>;
  schema?: JsonSchema | StandardSchema;
  budget?: { usd: number; per?: 'day' | 'month' };
}

export type Message = NonNullable<JobFile['messages']>[number];

/** The templates of a prompt job's conversation, whether it has `messages` or `prompt`. Other jobs have none. */
export function messagesOf({ messages, system, prompt }: Pick<Job, 'messages' | 'system' | 'prompt'>): Message[] {
  if (prompt === undefined) return messages ?? [];
  const question: Message = { role: 'user', content: prompt };
  return system === undefined ? [question] : [{ role: 'system', content: system }, question];
}

export function isPromptJob(job: Pick<Job, 'messages' | 'prompt'>): boolean {
  return job.prompt !== undefined || job.messages !== undefined;
}

export function isStandardSchema(value: unknown): value is StandardSchema {
  return Object(value) === value && '~standard' in (value as object);
}
