import { isPromptJob, type Job } from '../job/job.ts';
import { variablesIn } from '../job/template.ts';
import { isCredentialHeader } from './credentials.ts';

/**
 * All that a job sends besides its rows' cells and its credentials, and so all that decides an answer.
 * The ledger's keys, the job's version and the size of a request are all worked out from this.
 */
export interface Sent {
  /** What is the same in every call: provider, endpoint, model, parameters, schema. `${NAME}`s are unexpanded. */
  settings: object;
  /** The text that each row is put into. */
  templates: { request?: { body?: unknown }; [key: string]: unknown };
  /** The value of each `${NAME}` in those that is no credential. It is only ever stored as a hash. */
  variables: Record<string, string>;
  /** The field names of each object in a schema that goes to a model, which answers them in that order. */
  fieldOrder: string[][];
  /** For a write with an integer beyond 2^53 in its body: the body as rowcall 0.1.0 sent it. */
  roundedBody?: unknown;
}

/** The wire dialect and the mode stay out of `settings`, so that mending an adapter or batching buys nothing again. */
export function whatIsSent(job: Job, settings: object, values: Sent['variables']): Sent {
  const { prompt, system, messages, embed, http } = job;
  const request = http && {
    method: http.method,
    url: http.url,
    headers: http.headers,
    body: http.body,
    hosts: http.hosts,
  };
  const all = { ...settings, ...plainHeadersOf(job) };
  const templates = { prompt, system, messages, embed, request };
  const names = variablesIn([all, templates]).filter((name) => Object.hasOwn(values, name));
  return {
    settings: all,
    templates,
    variables: Object.fromEntries(names.map((name) => [name, values[name] as string])),
    fieldOrder: isPromptJob(job) ? fieldOrderIn(settings) : [],
  };
}

/**
 * A model job's `headers` are part of the key, since a gateway may route by them. A job without any adds nothing here,
 * and keeps the keys that 0.1.0 gave it. `auth` only obtains a credential, so all of it stays out.
 */
function plainHeadersOf({ headers = {} }: Job): object {
  const plain = Object.entries(headers).filter(([name]) => !isCredentialHeader(name));
  if (plain.length === 0) return {};
  return { headers: Object.fromEntries(plain.map(([name, value]) => [name.toLowerCase(), String(value)])) };
}

/** The lists come in the order of their sorted paths, so that only the order of fields makes a difference. */
function fieldOrderIn(value: unknown): string[][] {
  if (typeof value !== 'object' || value === null) return [];
  const fields = Object.keys(Object((value as { properties?: unknown }).properties));
  const members = Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1));
  return [...(fields.length > 1 ? [fields] : []), ...members.flatMap(([, member]) => fieldOrderIn(member))];
}
