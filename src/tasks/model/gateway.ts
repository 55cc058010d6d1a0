import { existsSync } from 'node:fs';
import type { Job } from '../../job/job.ts';
import { parseJson } from '../../schema/find-json.ts';
import type { Secrets } from '../../stores/secrets.ts';
import type { Reply } from '../task.ts';
import { targetOf } from './providers/presets.ts';

const VENDORS_OWN_HOST =
  /^https:\/\/(api\.openai\.com|[^/]*\.(openai|cognitiveservices|services\.ai)\.azure\.com|[^/]*aiplatform\.[^/]*googleapis\.com)(\/|\?|$)/;
const NO_SUCH_PATH = [404, 405, 501];
const NOT_ADMITTED = [401, 403];
const NOT_UNDERSTOOD = [400, 415, 422];
const GOOGLES_ERROR = /"status":\s*"[A-Z_]+"/;

/**
 * Returns the job in the API to try first, and perhaps in a second API to fall back on. A `baseUrl` may be a gateway
 * that serves every model as Chat Completions, even a model whose vendor has another API. A row has the same ledger key
 * in both.
 */
export async function apisToTry(job: Job, secrets: Secrets): Promise<[first: Job, second?: Job]> {
  const { providerName, provider, model, baseUrls } = targetOf(job);
  const isChat = provider.chat.path(model) === '/chat/completions';
  const hasChoice = providerName === 'vertex' || providerName === 'openai' || providerName === 'azure';
  if (!hasChoice || isChat || job.api || VENDORS_OWN_HOST.test(baseUrls[0])) return [job];
  const asChat: Job = { ...job, api: 'chat' };
  if (providerName !== 'vertex') return [job, asChat];
  if (job.mode === 'batch' || job.auth) return [job];

  // Vertex's own API takes Google credentials, never a plain API key. So a plain key means that `baseUrl` is a gateway.
  const key = (await secrets.get(job.apiKeyEnv ?? 'VERTEX_API_KEY'))?.trim();
  if (job.apiKeyEnv) return key && !mayBeGoogleCredentials(key) ? [asChat] : [job];
  if (!key) return [job, asChat];
  return (await secrets.get(provider.keyVariable)) ? [asChat, job] : [asChat];
}

function mayBeGoogleCredentials(value: string): boolean {
  return /^\{|^\.{0,2}\/|\.json$/.test(value) || existsSync(value);
}

/**
 * Sends each call to the first of two APIs, and to the second if the first turns it down. Once either has answered,
 * later calls go straight to it.
 */
export class ApiChoice {
  #chosen: 'first' | 'second' | undefined;

  /**
   * `isFirstVertex`: an error in Google's format then proves that the first API is served, so the second is not tried.
   */
  constructor(private readonly isFirstVertex: boolean) {}

  async send(first: () => Promise<Reply>, second: () => Promise<Reply | undefined>): Promise<Reply> {
    if (this.#chosen === 'second') return (await second()) ?? first();
    const reply = await first();
    if (isAnswer(reply)) this.#chosen ??= 'first';
    const isFromVertex = this.isFirstVertex && GOOGLES_ERROR.test(reply.received?.text ?? '');
    if (this.#chosen === 'first' || isFromVertex || progressOf(reply) === Infinity) return reply;

    const other = await second();
    if (!other) return reply;
    if (isAnswer(other)) this.#chosen ??= 'second';
    return progressOf(other) > progressOf(reply) ? other : reply;
  }
}

/** Whether a reply is in the dialect that gateways speak, of Chat Completions or its embeddings. */
export function isChatReply(text: string): boolean {
  const { choices, data } = Object(parseJson(text));
  return Array.isArray(choices ?? data);
}

function isAnswer(reply: Reply): boolean {
  return reply.outcome === 'answered' ? progressOf(reply) === Infinity : reply.outcome === 'failed' && reply.billed;
}

/**
 * How far a call got before it was turned down: 0 if the path is unknown, 1 if the key is refused, 2 if the body is,
 * and Infinity otherwise. Of two refusals, the one that got further says what is really wrong.
 */
function progressOf(reply: Reply): number {
  const status = reply.received?.status ?? 0;
  const kind = reply.outcome === 'failed' ? reply.error.kind : undefined;
  if (kind === 'too_long' || kind === 'content_filter' || (reply.outcome === 'failed' && reply.billed)) return Infinity;
  // Some gateways answer an unknown path with their home page, or as if it were the path that they know.
  const isOtherPage = kind === 'not_json' || (kind === 'provider_error' && isChatReply(reply.received?.text ?? ''));
  if (isOtherPage) return 0;
  const stage = [NO_SUCH_PATH, NOT_ADMITTED, NOT_UNDERSTOOD].findIndex((statuses) => statuses.includes(status));
  return stage === -1 ? Infinity : stage;
}
