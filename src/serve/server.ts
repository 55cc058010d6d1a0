import { once } from 'node:events';
import { createServer, type IncomingMessage, type OutgoingHttpHeaders, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { checkBudget } from '../budget/pricing.ts';
import { InvalidInputError, messageOf } from '../errors.ts';
import type { RowResult } from '../table/row-result.ts';
import type { ValueType } from '../table/value-type.ts';
import { answerBatch, bindArguments, UnfinishedBatchError, type WarehouseBatch } from '../warehouse/batch.ts';
import { bigQuery } from '../warehouse/bigquery.ts';
import { snowflake } from '../warehouse/snowflake.ts';
import { type HttpProtocol, parseBody } from '../warehouse/wire.ts';
import { type Context, withTask } from '../worker/context.ts';
import { checkCaller, Refusal, readBody } from './request.ts';
import { SharedWorker } from './shared-worker.ts';

const PROTOCOLS = new Map([
  ['/bigquery', bigQuery],
  ['/snowflake', snowflake],
]);

/** How long a request may take to arrive. It holds a place among the open batches meanwhile. */
const RECEIVE_MS = 60_000;
/** Longer than a load balancer keeps a connection, so that none is closed under a request. */
const KEEP_ALIVE_MS = 620_000;
/**
 * How long open batches get to finish at shutdown. After that no new call starts, and those in flight are waited for.
 */
const DRAIN_MS = 20_000;

export interface ServeOptions {
  host: string;
  port: number;
  /** The names of the function's arguments, in order. */
  columns: string[];
  /** Names the account that the server's spend is counted in. */
  outputId: string;
  token?: string;
  /** How many batches may be open at once. */
  maxBatches: number;
  /** Aborting it drains the server. */
  signal: AbortSignal;
  onListening(url: string): void;
  onBatch?(results: RowResult[]): void;
}

interface Reply {
  status: number;
  body: string;
  headers?: OutgoingHttpHeaders;
}

type Answerer = (batch: WarehouseBatch) => Promise<RowResult[]>;

/** Answers BigQuery and Snowflake until the signal aborts. A job that cannot work is refused before it listens. */
export function serve(given: Context, options: ServeOptions): Promise<void> {
  const stopCalls = new AbortController();
  const context = { ...given, signal: stopCalls.signal };
  return withTask(context, async (task) => {
    const called = { job: context.job, task, columns: options.columns };
    await task.check();
    await checkBudget(context, task);
    await bindArguments(called, '--columns');

    const workers = new SharedWorker(context, task, options.outputId);
    const server = new BatchServer(options, context.warn, task.resultType, (batch) =>
      workers.use((worker) => answerBatch(called, worker, batch)),
    );
    options.onListening(await server.listen());
    if (!options.signal.aborted) await once(options.signal, 'abort');

    const cancel = context.clock.after(DRAIN_MS, () => stopCalls.abort());
    await server.drain(stopCalls.signal);
    cancel();
    await workers.close();
  });
}

class BatchServer {
  readonly #http = createServer(
    { requestTimeout: RECEIVE_MS, keepAliveTimeout: KEEP_ALIVE_MS },
    (request, response) => void this.#respond(request, response),
  );
  #openBatches = 0;
  /** A batch is finished even if its caller has hung up, so that a retry finds the answers in the ledger. */
  readonly #answering = new Set<Promise<unknown>>();

  constructor(
    private readonly options: ServeOptions,
    private readonly warn: Context['warn'],
    private readonly resultType: ValueType,
    private readonly answer: Answerer,
  ) {}

  async listen(): Promise<string> {
    const { host, port } = this.options;
    await once(this.#http.listen(port, host), 'listening').catch((error) => {
      throw new InvalidInputError(
        `Cannot listen on ${host}:${port}: ${messageOf(error)}. Choose another --port or --host.`,
      );
    });
    const bound = this.#http.address() as AddressInfo;
    return `http://${bound.family === 'IPv6' ? `[${bound.address}]` : bound.address}:${bound.port}`;
  }

  /** Waits for the open requests. After `timeUp`, it waits only for those that have calls in flight. */
  async drain(timeUp: AbortSignal): Promise<void> {
    await Promise.race([once(this.#http.close(), 'close'), once(timeUp, 'abort')]);
    await Promise.allSettled(this.#answering);
    // Lets the last replies be written.
    await new Promise(setImmediate);
    this.#http.closeAllConnections();
  }

  async #respond(request: IncomingMessage, response: ServerResponse): Promise<void> {
    const protocol = PROTOCOLS.get(request.url?.split('?')[0] ?? '');
    const { status, body, headers } = await this.#replyTo(request, protocol).catch((error) =>
      this.#failure(error, protocol ?? snowflake),
    );
    // The rest of a refused body is read and dropped, or its sender might never see the refusal.
    request.resume();
    if (this.options.signal.aborted) response.setHeader('connection', 'close');
    response.writeHead(status, { 'content-type': 'application/json', ...headers }).end(body);
  }

  async #replyTo(request: IncomingMessage, protocol: HttpProtocol | undefined): Promise<Reply> {
    const { token, maxBatches, signal, onBatch } = this.options;
    checkCaller(request, token);
    if (!protocol) throw new Refusal(404, 'POST to /bigquery or /snowflake.');
    if (request.method !== 'POST') throw new Refusal(405, 'Only POST is answered.', { allow: 'POST' });
    if (signal.aborted) throw shuttingDown();
    if (this.#openBatches >= maxBatches) {
      throw new Refusal(429, `${maxBatches} batches are open already. Send this one again.`, { 'retry-after': '1' });
    }

    this.#openBatches++;
    let answering: Promise<RowResult[]> | undefined;
    try {
      const batch = protocol.read(parseBody(await readBody(request)), request.headers);
      answering = this.answer(batch);
      this.#answering.add(answering);
      const results = await answering;
      onBatch?.(results);
      const values = results.map(({ value }) => value);
      return { status: 200, body: batch.reply(values, this.resultType) };
    } finally {
      this.#openBatches--;
      if (answering) this.#answering.delete(answering);
    }
  }

  /** Both warehouses send a batch again after a 429, 500 or 503, and fail the query on a 400. */
  #failure(thrown: unknown, protocol: HttpProtocol): Reply {
    const error = thrown instanceof UnfinishedBatchError ? shuttingDown() : thrown;
    const body = protocol.failure(messageOf(error));
    if (error instanceof Refusal) return { status: error.status, body, headers: error.headers };
    this.warn(`A batch was not answered: ${messageOf(error)}`);
    return { status: error instanceof InvalidInputError ? 400 : 500, body };
  }
}

function shuttingDown(): Refusal {
  return new Refusal(503, 'The server is shutting down. Send the batch again; its answers so far are recorded.');
}
