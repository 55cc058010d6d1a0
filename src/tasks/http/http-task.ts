import { gunzipSync } from 'node:zlib';
import type { Job } from '../../job/job.ts';
import { bindTemplates, expand, variablesIn } from '../../job/template.ts';
import { header } from '../../net/headers.ts';
import { type FinalResponse, follow, likeBrowser } from '../../net/redirects.ts';
import { type HttpResponse, Transport } from '../../net/transport.ts';
import type { ResultSchema } from '../../schema/compile.ts';
import { withLongIntegers } from '../../schema/find-json.ts';
import { credentialsOf } from '../credentials.ts';
import { ratesIn, retryAfterIn } from '../headers.ts';
import { failed, fatal, transient, unanswered } from '../outcomes.ts';
import { type Part, Request, textPart } from '../request.ts';
import { whatIsSent } from '../sent.ts';
import type { Call, Outcome, Reply, Task, TaskEnvironment } from '../task.ts';
import { Variables } from '../variables.ts';
import { type HttpRowRequest, HttpTemplate } from './http-template.ts';

const MAX_REPLY_BYTES = 8 * 2 ** 20;
/** Someone's own API may be small, and may have no rate limit to protect it. */
const INITIAL_CONCURRENCY = 32;
const REPEATABLE_METHODS = ['GET', 'HEAD', 'OPTIONS', 'PUT', 'DELETE', 'QUERY'];
/** A 403 may be about the caller or about one resource. */
const ABOUT_CREDENTIALS = /api[ _-]?key|token|credential|authenticat|signature|subscription/i;

/** An `http` job: one request for each row. */
export async function httpTask(
  job: Job,
  http: NonNullable<Job['http']>,
  environment: TaskEnvironment,
): Promise<Task<HttpRowRequest>> {
  const { clock, secrets, warn } = environment;
  const template = new HttpTemplate(http);
  const schema = job.schema && (await import('../../schema/compile.ts')).compileSchema(job.schema, warn);
  const transport = await Transport.open(environment);
  const names = variablesIn(http);
  const variables = await Variables.open(secrets, {
    named: names,
    credentials: credentialsOf(job),
    listed: job.secrets,
  });
  const partsOf = ({ body = '' }: HttpRowRequest): Part[] => [textPart(expand(body, variables.atStart))];
  const mayRepeat = http.idempotent ?? REPEATABLE_METHODS.includes(template.method);
  const keyRemedy = names.length > 0 ? `Check ${names.join(' and ')} ${secrets.place}.` : 'Send a key in http.headers.';

  const read = async (response: FinalResponse): Promise<Outcome> => {
    const decoded = textOf(response);
    if (decoded === undefined) {
      return {
        ...failed('oversized_reply', 'the reply does not unzip to 8 MiB or less', response.status),
        billed: true,
      };
    }
    const text = variables.withoutCredentials(decoded);
    return response.status < 300
      ? success(response.status, text, schema)
      : failure(response, text, keyRemedy, clock.now());
  };

  const send = async (
    { key, request }: Call<HttpRowRequest>,
    deadline: number,
    signal: AbortSignal,
  ): Promise<Reply> => {
    const lookup = await variables.current();
    const wire = template.toWire(request.content, lookup);
    wire.headers = { 'user-agent': 'rowcall', 'idempotency-key': key, ...wire.headers };
    const response = await follow(transport, wire, { deadline, signal, maxBytes: MAX_REPLY_BYTES }, likeBrowser);
    if ('failure' in response) return unanswered(response, template.origin);
    const outcome = await read(response);
    if (outcome.outcome === 'fatal' && outcome.reason === 'auth' && (await variables.hasRotated(lookup))) {
      return send({ key, request }, deadline, signal);
    }
    return { ...outcome, rates: ratesIn(response.headers) };
  };

  return {
    sent: whatIsSent(job, { kind: 'http', method: template.method, schema: schema?.json ?? null }, variables),
    writes: !mayRepeat,
    resultType: schema?.resultType ?? 'text',
    quotaName: template.origin,
    tokenRule: 'used',
    maxOutputTokens: 0,
    group: { maxRequests: 1, maxTextBytes: Infinity },
    concurrency: { initial: INITIAL_CONCURRENCY },
    bind(columns, sourceName) {
      const reader = bindTemplates(template.templates, columns, sourceName, warn);
      return {
        columns: reader.columns,
        render(row) {
          const values = reader.read(row);
          if (!values) return { skip: true };
          const rendered = template.render(values);
          return 'error' in rendered ? rendered : { request: new Request(rendered.request, partsOf) };
        },
      };
    },
    check: async () => template.check(await variables.current()),
    async call(calls, signal) {
      const reply = await send(calls[0] as Call<HttpRowRequest>, clock.now() + job.retry.timeoutSeconds * 1000, signal);
      return variables.scrubbed(mayRepeat ? reply : neverTwice(reply, template.method));
    },
    close: () => transport.close(),
  };
}

/** Ends a row whose request may have been acted on. It counts as billed, so that a resume leaves it alone too. */
function neverTwice(reply: Reply, method: string): Reply {
  if (reply.outcome !== 'transient') return reply;
  const wasTurnedAway = reply.cause === 'unreachable' || [408, 425, 503].includes(reply.status ?? 0);
  if (wasTurnedAway) return reply;
  const message = `${reply.message}. The ${method} may have been acted on; http.idempotent allows a retry`;
  return { ...failed('unconfirmed', message, reply.status, reply.raw), billed: true };
}

async function success(status: number, text: string, schema: ResultSchema | undefined): Promise<Outcome> {
  if (!schema) return { outcome: 'answered', values: [text] };
  if (text.trim() === '' && status !== 200) return { outcome: 'answered', values: [null] };
  let value: unknown;
  try {
    value = JSON.parse(text);
  } catch {
    return { ...failed('not_json', 'the reply is not JSON', status, text), billed: true };
  }
  const checked = await schema.check(value, { dropUnknown: true }, withLongIntegers(text));
  if ('value' in checked) return { outcome: 'answered', values: [checked.value] };
  const message = `the reply does not fit the schema: ${checked.problem}`;
  return { ...failed('invalid_answer', message, status, text), billed: true };
}

function failure(
  { status, headers, isIndirect }: FinalResponse,
  text: string,
  keyRemedy: string,
  now: number,
): Outcome {
  const location = status < 400 ? header(headers, 'location') : undefined;
  const said = location ? `a redirect to ${location} that is not safe to follow, or one too many` : text.trim();
  const message = `HTTP ${status}${said && `: ${said.replace(/\s+/g, ' ')}`}`;
  const retryAfterMs = retryAfterIn(headers, now);
  if (isIndirect) {
    // It says nothing of the API's key or quota, nor that the row's request was turned away.
    if (status < 500 && status !== 429) return failed('http_error', message, status, text);
    return { outcome: 'transient', cause: 'error', message, raw: text, retryAfterMs };
  }
  // Some APIs throttle with 403, and say when to come back.
  if (status === 429 || (status === 403 && (retryAfterMs !== undefined || /rate.?limit/i.test(text)))) {
    return { outcome: 'throttled', message, retryAfterMs };
  }
  if (status === 401 || status === 407 || (status === 403 && ABOUT_CREDENTIALS.test(text))) {
    return fatal('auth', `The API refused the credentials. ${keyRemedy} It said: ${message}`);
  }
  if (status === 402) return fatal('no_credit', `The API asks for payment. It said: ${message}`);
  const mayPass = status === 408 || status === 425 || (status >= 500 && status !== 501);
  return mayPass ? transient(status, message, text, retryAfterMs) : failed('http_error', message, status, text);
}

/** The body in the character set that it states. Undefined if it is zipped and does not unzip within the limit. */
function textOf({ headers, body }: HttpResponse): string | undefined {
  let bytes = body;
  try {
    const isZipped = header(headers, 'content-encoding') === 'gzip' && body.length > 0;
    if (isZipped) bytes = gunzipSync(body, { maxOutputLength: MAX_REPLY_BYTES });
  } catch {
    return undefined;
  }
  const charset = /charset="?([\w-]+)/i.exec(header(headers, 'content-type') ?? '')?.[1];
  try {
    // Without `stream`, Node 20 reads windows-1252 as Latin-1.
    const decoder = new TextDecoder(charset);
    return decoder.decode(bytes, { stream: true }) + decoder.decode();
  } catch {
    return bytes.toString();
  }
}
