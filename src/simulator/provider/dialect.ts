import type { IncomingHttpHeaders } from 'node:http';
import type { z } from 'zod';
import type { JsonSchema } from '../../job/job.ts';
import type { TokenRule } from '../../tasks/task.ts';
import type { BucketState } from './quota.ts';

export interface IncomingRequest {
  method: string;
  /** As it was sent, without the query. */
  path: string;
  query: string;
  headers: IncomingHttpHeaders;
  body: Buffer;
}

export interface HttpReply {
  status: number;
  headers?: Record<string, string>;
  /** A string is sent as it is, anything else as JSON. */
  body?: unknown;
}

/** How one provider's endpoint words requests, answers and errors. */
export interface Dialect {
  tokenRule: TokenRule;
  cacheReadsSkipQuota?: boolean;
  /** Throws a `Refusal` unless the request has the headers that the provider wants, and the key if one is set. */
  checkHeaders(request: IncomingRequest, apiKey: string | undefined): void;
  /** Throws a `Refusal` for a body that the provider would not take. */
  read(body: unknown): Question;
  errorReply(refusal: Refusal): HttpReply;
  rateHeaders(buckets: BucketState[], now: number): Record<string, string>;
}

/** A request, in no provider's dialect. */
export interface Question {
  model: string;
  /** The last user message, or each text to embed. */
  prompts: string[];
  /** All other input: the system prompt, earlier turns, the schema and the tools. */
  context: string;
  /** The pictures and PDFs of all its messages. */
  files?: SentFile[];
  wants: 'text' | 'json' | 'embeddings';
  schema?: JsonSchema;
  cap?: number;
  /** Input that the provider adds, such as its instructions for using tools. */
  addedTokens?: number;
  /** The service tier that the request names. */
  tier?: string;
  /** The start that is marked for the prompt cache. Without `text`, all the request is written there and never found. */
  cached?: { ttl: '5m' | '1h'; text?: string };
  /** The body of the 200. */
  reply(answer: Answer): unknown;
}

/** A picture or a PDF in a request. */
export interface SentFile {
  /** Stands for it in the prompt, and so decides the answer: `[file <MD5 of its bytes>]` or `[link <address>]`. */
  text: string;
  tokens(model: string): number;
}

/** How many of a call's input tokens were read from the prompt cache, and how many written to it. */
export interface CacheUse {
  read: number;
  written: number;
  ttl?: '5m' | '1h';
  key?: string;
}

export interface Answer {
  id: number;
  text: string;
  stop: 'end' | 'length' | 'refusal' | 'content_filter';
  inputTokens: number;
  outputTokens: number;
  /** Billed as output, but neither capped nor among `outputTokens`. */
  reasoningTokens: number;
  webSearches: number;
  tier: string;
  cache: CacheUse;
  usd: number;
  /** The fields of the usage block that state the cost. */
  statedCost?: object;
}

export const FAILURES = {
  bad_request: 'The request is not valid.',
  bad_key: 'Incorrect API key provided.',
  unknown_model: 'The model does not exist or you do not have access to it.',
  not_found: 'No such resource.',
  too_long: 'The input is too long.',
  content_filter: 'The prompt was filtered under the content management policy.',
  throttled: 'Rate limit reached. Please try again later.',
  busy: 'Resource unavailable. The flex tier has no capacity for this request; please try again later.',
  no_credit: 'You exceeded your current quota, please check your plan and billing details.',
  daily_quota: 'Rate limit reached on requests per day (RPD). Please try again tomorrow.',
  server_error: 'The server had an error while processing your request.',
  unavailable: 'The server is overloaded. Please try again later.',
  dropped: 'The connection was dropped.',
} as const;

export type FailureName = keyof typeof FAILURES;

/** Why a request gets no answer. Not an `Error`: throttling is common, and a stack trace costs more than a reply. */
export class Refusal {
  constructor(
    readonly failure: FailureName,
    readonly message: string = FAILURES[failure],
    readonly details: { param?: string; code?: string; retryAfterMs?: number } = {},
  ) {}
}

export function parseJson(text: Buffer | string): unknown {
  try {
    return JSON.parse(text.toString());
  } catch {
    throw new Refusal('bad_request', 'We could not parse the JSON body of your request.');
  }
}

/** Checks a body against its shape. `unknownKey` words the provider's complaint about a key that it lacks. */
export function checked<T>(
  shape: z.ZodType<T>,
  body: unknown,
  unknownKey = (key: string): string => `${key}: Extra inputs are not permitted`,
): T {
  const { data, error } = shape.safeParse(body);
  const issue = error?.issues[0];
  if (!issue) return data as T;
  const isUnknown = issue.code === 'unrecognized_keys';
  const param = [...issue.path, ...(isUnknown ? issue.keys.slice(0, 1) : [])].join('.');
  throw new Refusal('bad_request', isUnknown ? unknownKey(param) : `${param || 'body'}: ${issue.message}`, { param });
}

export function bearerOf(request: IncomingRequest): string | undefined {
  return /^Bearer (.+)$/.exec(request.headers.authorization ?? '')?.[1];
}

export function checkKey(sent: unknown, apiKey: string | undefined): void {
  if (apiKey !== undefined && sent !== apiKey) throw new Refusal('bad_key');
}

type Content = string | { text?: string; file?: SentFile }[] | null | undefined;

function textOf(content: Content): string {
  return typeof content === 'string'
    ? content
    : (content ?? []).map((part) => part.text ?? part.file?.text ?? '').join('');
}

/** The part of a question that every chat dialect builds in the same way. */
export function conversation(
  messages: { role?: string; content?: Content }[],
  system: Content,
  schema: JsonSchema | undefined,
  tools?: unknown,
): Pick<Question, 'prompts' | 'context' | 'files' | 'schema' | 'wants'> {
  const last = messages.findLast(({ role = 'user' }) => role === 'user');
  let context = (tools ? JSON.stringify(tools) : '') + textOf(system) + (schema ? JSON.stringify(schema) : '');
  for (const message of messages) if (message !== last) context += textOf(message.content);
  const files = messages.flatMap(({ content }) =>
    Array.isArray(content) ? content.flatMap(({ file }) => file ?? []) : [],
  );
  return { prompts: [textOf(last?.content)], context, files, schema, wants: schema ? 'json' : 'text' };
}
