import type { ResponseHeaders } from '../../net/headers.ts';
import { header } from '../../net/headers.ts';
import { isNestedTooDeeply } from '../../schema/nesting.ts';
import { retryAfterIn, waitMs } from '../headers.ts';
import { failed, fatal, rowError, transient } from '../outcomes.ts';
import type { FatalReason, Outcome } from '../task.ts';

/** A provider's refusal of a request. */
interface Rejection {
  status: number;
  headers: ResponseHeaders;
  /** Parsed, or undefined if it is not JSON. */
  body: unknown;
  raw: string;
}

/** What the job asked for, to tell a fault of the job from a fault of the row and to word the remedy. */
export interface Asked {
  model: string;
  /** The names of the request's fields that are the same for every row. */
  settings: string[];
  keyRemedy: string;
  /** The job asks for a flex tier. */
  isFlex?: boolean;
}

const anyOf = (...patterns: string[]): RegExp => new RegExp(patterns.join('|'), 'i');

const NO_CREDIT = anyOf(
  'insufficient_quota|credit_balance_exhausted|(spend|usage)_limit_(exceeded|reached)|billing_(hard_limit|not_active)',
  'You have reached your specified|credit balance is too low|insufficient (credits?|balance|funds)|key limit exceeded',
  'requires billing to be enabled|credits are depleted|INVALID_PAYMENT_INSTRUMENT',
);
const DAILY_QUOTA = anyOf('per[ _-]?day', '\\b[RT]PD\\b', 'daily (quota|limit)');
/** A project can be set to flex without any request asking for it. */
const BUSY_POOL = anyOf('resource[ _]unavailable', 'flex.{0,60}(capacity|resources)');
/** A 429 that is about a quota names it. Bedrock's asks to wait. */
const NAMES_QUOTA = anyOf('rate.?limit|quota|per min|\\b[RT]PM\\b|too many tokens|please wait before');
const WRONG_KEY = anyOf(
  'API_KEY_INVALID|invalid_api_key|authentication_error',
  'API key (not valid|expired)',
  'valid API key',
);
const UNKNOWN_MODEL = anyOf(
  'model_not_found|invalid_model|DeploymentNotFound|ENDPOINT_NOT_FOUND',
  '(unknown|invalid|not a valid) model|model identifier is invalid|on-demand throughput',
  'model .{0,100}(does not exist|not found)',
);
const TOO_LONG = anyOf(
  'context_length_exceeded|exceed_context_size|string_above_max_length|request_too_large|max_tokens_per_request',
  'maximum (context|model|input) length|(exceed|longer than).{0,30}context (size|length|window|limit)',
  '(prompt|input)( .\\d+ tokens.)? is too (long|large)|too large for model',
  'input token count.{0,40}exceeds|too many (input )?tokens',
);
/** OpenAI's reasoning models answer 400, not 200, when a row's thinking uses up the cap. */
const CUT_OFF = anyOf('Could not finish the message because max_tokens');
/** Groq checks a generation against the format after making it, and answers 400 to one that does not fit. */
const BAD_GENERATION = anyOf(
  'json_validate_failed|output_parse_failed|tool_use_failed|Failed to (generate|validate) JSON',
  "Generated JSON does not match|JSON mode couldn't be met",
);
/** Refusals of the account or the deployment that come as a 400, from Gemini, Bedrock and Azure. */
const NOT_ALLOWED = anyOf(
  'FAILED_PRECONDITION|location is not supported|Operation not allowed|unsupported countries|OperationNotSupported',
);
const FILTERED = anyOf(
  'content[_ ](filter|policy|management)|ResponsibleAIPolicyViolation|invalid_prompt|moderation|flagged',
);
const CROWDED = anyOf('Context size has been exceeded', 'maximum pending requests', 'no slot available');
const BAD_PARAMETER = anyOf(
  '(unsupported|unknown|unrecognized)[_ ](request )?(parameter|value|argument|field|name)',
  'extra inputs are not permitted|extra_forbidden|invalid_json_schema|anthropic-version',
  "maximum tokens you requested|extraneous key|model doesn't support",
);

/** What OpenAI, Anthropic and Google call the failures that may pass. */
const STATUS_NAMES = new Map([
  ['rate_limit_error', 429],
  ['rate_limit_exceeded', 429],
  ['resource_exhausted', 429],
  ['api_error', 500],
  ['server_error', 500],
  ['internal_server_error', 500],
  ['internal', 500],
  ['unavailable', 503],
  ['service_unavailable', 503],
  ['server_is_overloaded', 503],
  ['timeout_error', 504],
  ['overloaded_error', 529],
]);

/**
 * Names the kind of a failure, from its status and its words. Patterns are never complete, so most failures that look
 * like the run's also carry an error for the row, and `whoseFault` decides between the two by evidence.
 */
export function classify({ status, headers, body, raw }: Rejection, asked: Asked, now: number): Outcome {
  const error = errorIn(body);
  const said = (error.message ?? (raw.trim() || 'no message')).replace(/\s+/g, ' ');
  const message = `HTTP ${status}: ${said}`;
  // Codes and details sit in other places at each provider. An echo of the row's text is left out.
  const details = body === undefined || isNestedTooDeeply(body) ? said : JSON.stringify(error.fields, withoutEcho);
  const evidence = `${error.message ?? ''} ${details} ${header(headers, 'x-amzn-errortype') ?? ''}`;
  const says = (pattern: RegExp): boolean => pattern.test(evidence);
  const wait = (): number | undefined => retryAfterIn(headers, now) ?? waitInBody(evidence, now);
  const throttled = (): Outcome => ({ outcome: 'throttled', message, retryAfterMs: wait() });
  // Used-up credit or quota can let small calls through, so answers to other rows would not clear the run.
  const isAboutAccount = status === 402 || status === 429;
  const asRowError = isAboutAccount ? undefined : rowError('http_error', message, status, raw);
  const pause = (reason: FatalReason, advice: string): Outcome =>
    fatal(reason, `${advice} It said: ${message}`, asRowError);

  if (status < 500 && says(BAD_GENERATION)) return badGeneration(error.fields, message, status, raw);
  if (status === 402 && says(/in_flight_budget_exhausted/)) return throttled();
  if (status === 402 || (status < 500 && says(NO_CREDIT))) {
    return pause('no_credit', 'The provider reports no credit left. Add some, or raise the spending limit.');
  }
  // Gemini and Bedrock answer 503 when a flex tier has no room, and Groq 498.
  const isBusy = asked.isFlex && (status === 498 || status === 503 || (status === 429 && !NAMES_QUOTA.test(said)));
  if ((isBusy && !says(DAILY_QUOTA) && !says(/Request too large/)) || (status === 429 && says(BUSY_POOL))) {
    return { outcome: 'throttled', message, retryAfterMs: wait(), isBusy: true };
  }
  if (status === 429) {
    if (says(/Request too large/)) return failed('too_long', message, status, raw);
    if (!says(DAILY_QUOTA)) return throttled();
    return pause('daily_quota', 'The provider reports that the daily quota is used up. Wait until it resets.');
  }
  if (status >= 500 && says(CROWDED)) return { outcome: 'transient', cause: 'crowded', message, status, raw };
  if (status === 400 && says(CUT_OFF)) {
    return {
      ...failed('truncated', `the answer was cut off; raise maxTokens (${message})`, status, raw),
      billed: true,
    };
  }
  if (status < 500 && capFillsContext(said)) {
    return pause('rejected_request', "maxTokens leaves no room for a prompt in the model's context. Lower it.");
  }
  if (status === 413 || says(TOO_LONG)) return failed('too_long', message, status, raw);
  if ([400, 403, 422].includes(status) && says(FILTERED)) return failed('content_filter', message, status, raw);
  if (status === 404 || (status < 500 && says(UNKNOWN_MODEL))) {
    return pause('unknown_model', `The endpoint does not serve the model "${asked.model}". Check it and baseUrl.`);
  }
  if (status === 401 || status === 403 || (status === 400 && says(WRONG_KEY))) {
    return pause('auth', `The endpoint refused the credentials. ${asked.keyRemedy}`);
  }
  if (status === 400 && says(NOT_ALLOWED)) {
    return pause('rejected_request', `The endpoint does not let this account call the model "${asked.model}".`);
  }
  if (status === 407) return pause('bad_endpoint', 'The proxy refused the credentials. Check HTTP_PROXY.');
  if (status < 400) {
    const target = header(headers, 'location') ?? 'another address';
    const advice = `The endpoint redirects to ${target}. If you trust it with the key, change baseUrl.`;
    return fatal('bad_endpoint', advice, asRowError);
  }

  const shouldRetry = header(headers, 'x-should-retry');
  const mayPass = [408, 409, 424, 425].includes(status) || (status >= 500 && status !== 501);
  if (shouldRetry ? shouldRetry === 'true' : mayPass) return transient(status, message, raw, wait());
  const words = new Set(evidence.split(/\W+/));
  const namesSetting = status < 500 && (says(BAD_PARAMETER) || asked.settings.some((name) => words.has(name)));
  if (namesSetting || [405, 410, 415, 501].includes(status)) {
    return pause('rejected_request', 'The endpoint rejects a setting. Check params, maxTokens and schema.');
  }
  return failed('http_error', message, status, raw);
}

/** OpenAI, OpenRouter and vLLM word a cap that is too large for any row as they word a row that is too long. */
function capFillsContext(message: string): boolean {
  const [, context] = /maximum context length is (\d+)/.exec(message) ?? [];
  const cap = /\b(\d{1,12}) (?:(?:in|for) the (?:completion|output)|output tokens)|is too large: (\d+)/.exec(message);
  return Number(cap?.[1] ?? cap?.[2]) >= Number(context);
}

/** The model did generate, so the call counts as billed, though the reply states no usage. */
function badGeneration(fields: object, message: string, status: number, raw: string): Outcome {
  const { failed_generation: generation } = fields as { failed_generation?: unknown };
  const text = typeof generation === 'string' && generation !== '' ? generation : raw;
  return { ...failed('invalid_answer', message, status, text), billed: true, askAgain: true };
}

/** Finds the error in `{error: {…}}`, `{error: "…"}`, `{message}`, `{detail}` and Gemini's list of one of these. */
export function errorIn(body: unknown): { message?: string; status?: number; fields: object } {
  const outer = Object(Array.isArray(body) ? body[0] : body);
  const fields = typeof outer.error === 'object' && outer.error !== null ? outer.error : outer;
  const message = [fields.message, fields.Message, fields.error, fields.detail].find((m) => typeof m === 'string');
  return { message, status: statusIn(fields), fields };
}

/** The status that an error gives itself, as a number or by name. */
function statusIn({ code, status, status_code: statusCode, type }: Record<string, unknown>): number | undefined {
  return [code, status, statusCode, type]
    .filter((value) => typeof value === 'string' || typeof value === 'number')
    .map((value) => STATUS_NAMES.get(String(value).toLowerCase()) ?? Number(value))
    .find((value) => value >= 400 && value < 600);
}

function withoutEcho(key: string, value: unknown): unknown {
  return key === 'input' || key === 'flagged_input' || key === 'failed_generation' ? undefined : value;
}

/** Databricks and Gemini give the wait in the body. */
function waitInBody(evidence: string, now: number): number | undefined {
  return waitMs(/"(?:retry_after|retryDelay)":"?([\d.]+s?)/.exec(evidence)?.[1], now);
}
