import { type Dispatcher, FormData, request } from 'undici';
import type { Clock } from '../../clock.ts';
import { messageOf } from '../../errors.ts';
import { parseJson } from '../../schema/find-json.ts';
import { classify, errorIn } from '../../tasks/model/classify.ts';
import type { ModelTask } from '../../tasks/model/model-task.ts';
import { sendingMs } from './api.ts';
import { type JsonLine, parseJsonLines } from './json-lines.ts';

/** A transfer that is silent for this long is given up. */
const IDLE_TIMEOUT_MS = 120_000;
/** Bedrock's and Azure's names for a full queue. Both come with a 400. */
const QUEUE_FULL = /ServiceQuotaExceeded|token_limit_exceeded/;
/** Gemini answers 403 for a file that has expired or been deleted. */
const NO_SUCH_FILE = /File .* or it may not exist/;

export class BatchApiError extends Error {
  override readonly name = 'BatchApiError';

  constructor(
    /**
     * - `passing`: worth another try. The request may have been acted on.
     * - `full`: refused until other batches have ended.
     * - `missing`: the provider knows no such batch or file.
     * - `refused`: the user has to act.
     */
    readonly kind: 'passing' | 'full' | 'missing' | 'refused',
    message: string,
  ) {
    super(message);
  }

  /** Only a create is refused for a full queue. Any other request was merely throttled. */
  get isPassing(): boolean {
    return this.kind === 'passing' || this.kind === 'full';
  }
}

interface ApiRequest {
  method: 'GET' | 'POST' | 'DELETE';
  /** Follows the base URL. */
  path: string;
  query?: Record<string, string | undefined>;
  headers?: Record<string, string>;
  body?: string | Buffer | FormData;
  /** On the clock. */
  deadline?: number;
}

/** Changes the job's base URL and headers, in place, into those that the Batch API wants. */
export type Readdress = (base: URL, headers: Record<string, string>) => void;

/** HTTP for a Batch API, with the task's key or token, signature and proxy. It follows no redirect and retries nothing. */
export class BatchClient {
  constructor(
    private readonly task: ModelTask,
    readonly clock: Clock,
    private readonly readdress?: Readdress,
  ) {}

  async json<T>(call: ApiRequest): Promise<T> {
    const { body } = await this.exchange(call);
    if (typeof body === 'object' && body !== null) return body as T;
    throw this.passing(`${call.method} ${call.path} answered with no JSON`);
  }

  /** For a request whose reply may be empty. Returns its headers. */
  async command(call: ApiRequest): Promise<Dispatcher.ResponseData['headers']> {
    return (await this.exchange(call)).headers;
  }

  async *jsonLines<T>(call: ApiRequest): AsyncGenerator<JsonLine<T>> {
    const { body } = await this.send(call);
    try {
      yield* parseJsonLines<T>(body);
    } catch (error) {
      throw this.passing(error);
    }
  }

  private async exchange(call: ApiRequest): Promise<{ body: unknown; headers: Dispatcher.ResponseData['headers'] }> {
    const response = await this.send(call);
    const text = await response.body.text().catch((error) => {
      throw this.passing(error);
    });
    const body = parseJson(text);
    if (body === undefined && text.trim() !== '')
      throw this.passing(`${call.method} ${call.path} answered with no JSON`);
    // A gateway may report an outage inside a 200. A batch or a file that has an error of its own also has a name.
    const { error, id, name } = Object(body);
    if (error && !id && !name) {
      throw this.passing(`${call.method} ${call.path} answered with an error: ${errorIn(body).message ?? text}`);
    }
    return { body, headers: response.headers };
  }

  private async send(call: ApiRequest, mayRenewToken = true): Promise<Dispatcher.ResponseData> {
    const { task, clock } = this;
    const { method, body, deadline } = call;
    const signal =
      deadline === undefined ? undefined : AbortSignal.timeout(Math.max(0, Math.ceil(deadline - clock.now())));
    const route = await task.route();
    const token = await task.tokens?.current(signal ?? new AbortController().signal);
    if (typeof token === 'object') throw new BatchApiError(token.mayPass ? 'passing' : 'refused', token.problem);
    const url = new URL(route.bases[0] as URL);
    // Without this header a server may compress a result file, which is read as it streams in.
    let headers: Record<string, string> = { ...route.headers, 'accept-encoding': 'identity', ...call.headers };
    this.readdress?.(url, headers);
    if (token) headers.authorization = `Bearer ${token}`;
    url.pathname = url.pathname.replace(/\/$/, '') + call.path;
    for (const [name, value] of Object.entries(call.query ?? {})) if (value) url.searchParams.set(name, value);

    // A form brings a content type of its own, with its boundary.
    if (body === undefined || body instanceof FormData) delete headers['content-type'];
    const { sign } = task.target.provider;
    if (sign && !route.hasKey && typeof body !== 'object') {
      headers = await sign({ origin: url.origin, path: url.pathname + url.search, method, headers, body }).catch(
        (error) => {
          throw new BatchApiError('refused', `There are no AWS credentials to sign with: ${messageOf(error)}`);
        },
      );
    }

    let response: Dispatcher.ResponseData;
    let raw: string;
    try {
      response = await request(url, {
        method,
        headers,
        body,
        dispatcher: task.transport.dispatcherFor(url.origin),
        // undici's wait for the headers starts with the first byte that it sends, not the last.
        headersTimeout: IDLE_TIMEOUT_MS + sendingMs(bytesOf(body)),
        bodyTimeout: IDLE_TIMEOUT_MS,
        signal,
      });
      if (token && response.statusCode < 300) task.tokens?.accepted(token);
      if (response.statusCode < 300) return response;
      raw = await response.body.text();
    } catch (error) {
      throw this.passing(error);
    }

    const status = response.statusCode;
    const rejection = { status, headers: response.headers, body: parseJson(raw), raw };
    const outcome = classify(rejection, route.asked, clock.now());
    const isKeyRefused = outcome.outcome === 'fatal' && outcome.reason === 'auth';
    if (isKeyRefused && (await task.variables.hasRotated(route.lookup))) return this.send(call, mayRenewToken);
    if (isKeyRefused && token && task.tokens?.renewAfterRefusal(token) && mayRenewToken) return this.send(call, false);

    const said = `${method} ${url.pathname} answered HTTP ${status}: ${errorIn(rejection.body).message ?? raw}`;
    const errorOf = (kind: BatchApiError['kind'], message = said): BatchApiError =>
      new BatchApiError(kind, task.variables.scrub(message).slice(0, 1000));
    if (status === 404 || (status === 403 && NO_SUCH_FILE.test(raw))) throw errorOf('missing');
    const isQueueFull = QUEUE_FULL.test(`${response.headers['x-amzn-errortype']} ${raw}`);
    if (outcome.outcome === 'throttled' || isQueueFull) throw errorOf('full');
    // Whatever a server's error says, a create that met one may have made its batch.
    if (outcome.outcome === 'transient' || (status >= 500 && status !== 501)) throw errorOf('passing');
    throw errorOf('refused', outcome.outcome === 'fatal' ? outcome.message : said);
  }

  private passing(error: unknown): BatchApiError {
    return new BatchApiError('passing', this.task.variables.scrub(messageOf(error)).slice(0, 1000));
  }
}

function bytesOf(body: ApiRequest['body']): number {
  if (!(body instanceof FormData)) return Buffer.byteLength(body ?? '');
  return [...body.values()].reduce((sum, field) => sum + (typeof field === 'string' ? 0 : field.size), 0);
}
