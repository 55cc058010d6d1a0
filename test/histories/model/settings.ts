import type { JobDefinition } from '../../../src/job/job.ts';

/** A job and its variables, in the few terms that the histories vary. */
export interface Settings {
  kind: 'model' | 'GET' | 'POST';
  wording: string;
  host: string;
  model: string;
  system: string | undefined;
  temperature: number | undefined;
  maxTokens: number;
  /** The schema's fields, in order. */
  fields: string[] | undefined;
  /** The tags that `where` lets through. */
  tags: string[] | undefined;
  /** What makes two rows one call: `dedupe`, an `id` column, or neither. */
  identity: 'request' | 'id' | 'row';
  column: string;
  quotes: 'none' | undefined;
  mode: 'sync' | 'batch';
  format: 'parquet' | 'delta';
  idempotent: boolean;
  concurrency: number | undefined;
  rps: number | undefined;
  attempts: number | undefined;
  budget: number | undefined;
  maxErrorRate: 1 | undefined;
  /** What a rule makes of the refusal that a poisoned row gets. */
  rule: 'empty' | 'error' | undefined;
  keepReply: true | undefined;
  /** A POST also sends the row's text through `| json`. */
  typed: true | undefined;
  /** The rows have a column `photo`. */
  attaches: true | undefined;
  TARGET: string;
  AUTHOR: string;
  API: string;
  SERVICE_KEY: string;
}

/** In dollars for a million tokens. The provider uses up `maxTokens`, so a call costs nearly its worst case. */
export const PRICE = { input: 1, output: 10_000 };

export function variablesOf({ TARGET, AUTHOR, API, SERVICE_KEY }: Settings): Record<string, string> {
  return { TARGET, AUTHOR, API, SERVICE_KEY };
}

/** A follower, whose column is `verdict`, reads another folder than the one that the picture's path starts from. */
export function attachesPicture({ attaches, kind, column }: Settings): boolean {
  return attaches === true && kind === 'model' && column !== 'verdict';
}

export function sendsJson({ typed, kind }: Settings): boolean {
  return typed === true && kind === 'POST';
}

/** The job file that a user would write. */
export function definitionOf(settings: Settings, name: string): JobDefinition {
  const { kind, host, fields, tags, identity, column, quotes, format, concurrency, rps } = settings;
  const text = `${settings.wording}~{{text}}`;
  const properties = Object.fromEntries(fields?.map((field) => [field, { type: 'string' }]) ?? []);
  const common = {
    name,
    column,
    format,
    schema: fields && { type: 'object', properties, required: fields.toSorted() },
    where: tags && `tag in ${JSON.stringify(tags)}`,
    dedupe: identity === 'request',
    id: identity === 'id' ? 'id' : undefined,
    // Left to detection, a stray quote would stop the run.
    input: { quotes: quotes ?? ('double' as const) },
    maxErrorRate: settings.maxErrorRate,
    rules: settings.rule && [{ when: 'status in [400, 422]', as: settings.rule }],
    keepReply: settings.keepReply,
    limits: { concurrency, rps },
    retry: { timeoutSeconds: 5, attempts: settings.attempts },
  };
  const headers = { 'x-api-key': '${SERVICE_KEY}' };
  if (kind === 'GET') return { ...common, http: { url: `${host}/notes?text=${text}`, headers } };
  if (kind === 'POST') {
    const body = sendsJson(settings) ? { text, value: '{{text | json}}' } : { text };
    return { ...common, http: { url: `${host}/notes`, headers, body, idempotent: settings.idempotent } };
  }
  const { model, system, temperature, maxTokens, mode, budget } = settings;
  const params = temperature === undefined ? undefined : { temperature };
  // A model's address takes no variable, so the user types the value.
  const endpoint = {
    model,
    baseUrl: `${host.replace('${API}', settings.API)}/v1`,
    apiKeyEnv: 'SERVICE_KEY',
    price: PRICE,
  };
  return {
    ...common,
    ...endpoint,
    prompt: attachesPicture(settings) ? `${text}{{photo | file}}` : text,
    system,
    params,
    maxTokens,
    mode,
    budget,
  };
}

/** All that the provider should be sent for a row with this text. */
export function questionOf(settings: Settings, text: string): string {
  const { kind, model, system, temperature, maxTokens, fields } = settings;
  const expand = (template: string): string =>
    template.replace(/\$\{(\w+)\}/, (_, name: keyof Settings) => String(settings[name]));
  const [origin, prompt] = [expand(settings.host), `${expand(settings.wording)}~${text}`];
  if (sendsJson(settings)) return [origin, kind, prompt, text].join('|');
  if (kind !== 'model') return [origin, kind, prompt].join('|');
  return [origin, model.split('/')[1], system, prompt, temperature, maxTokens, fields].join('|');
}

/** Equal for two jobs that would write the same rows. */
export function meaningOf(settings: Settings): string {
  const { fields, tags, identity, column, quotes, rule, keepReply } = settings;
  return [questionOf(settings, '…'), fields?.toSorted(), tags, identity, column, quotes, rule, keepReply].join(' ');
}
