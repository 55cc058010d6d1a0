import { once } from 'node:events';
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { type Clock, systemClock } from '../clock.ts';
import { codeOf, InvalidInputError, messageOf } from '../errors.ts';
import type { ObjectStore } from '../stores/object-store.ts';
import { anthropicBatchApi } from './batch/anthropic.ts';
import { bedrockBatchApi } from './batch/bedrock.ts';
import { geminiBatchApi } from './batch/gemini.ts';
import { openAiBatchApi } from './batch/openai.ts';
import { BatchQueue } from './batch/queue.ts';
import { vertexBatchApi } from './batch/vertex.ts';
import { openAi } from './dialects/openai.ts';
import { dialectOf } from './dialects/routes.ts';
import type { SimulatorBill } from './provider/bill.ts';
import { type HttpReply, type IncomingRequest, parseJson, Refusal } from './provider/dialect.ts';
import { Provider } from './provider/provider.ts';
import type { SettingChanges } from './provider/settings.ts';

const HOST = '127.0.0.1';
/** The largest request that any provider takes: a batch for Anthropic. */
const MAX_BODY_BYTES = 256_000_000;

export interface SimulatorOptions extends SettingChanges {
  /** Default: a free one. */
  port?: number;
  clock?: Clock;
  /** Where Bedrock's batches read and write their files. Default: S3, as the environment configures it. */
  objects?: ObjectStore;
}

export interface Simulator {
  /** Ends in `/v1`, and serves as the `baseUrl` of any provider. */
  url: string;
  /** Also `GET <url>/simulator/bill`. */
  bill(): SimulatorBill;
  /** Also `POST <url>/simulator/settings`. */
  configure(changes: SettingChanges): void;
  close(): Promise<void>;
}

/** Starts a stand-in for the LLM providers on loopback. By default it has no latency, no quota and no faults. */
export async function startSimulator(options: SimulatorOptions = {}): Promise<Simulator> {
  const { port = 0, clock = systemClock, objects, ...settings } = options;
  const provider = new Provider(clock);
  provider.configure(settings);
  const queue = new BatchQueue(provider);
  const batchOperations = [
    ...vertexBatchApi(queue),
    ...openAiBatchApi(queue),
    ...anthropicBatchApi(queue),
    ...geminiBatchApi(queue),
    ...bedrockBatchApi(queue, async () => objects ?? new (await import('../stores/aws/s3.ts')).S3Store()),
  ];

  async function route(request: IncomingRequest, hasLeft: () => boolean): Promise<HttpReply | undefined> {
    const dialect = dialectOf(request);
    if (dialect) return provider.serve(dialect, request, hasLeft);
    const action = `${request.method} ${request.path}`;
    for (const operation of batchOperations) {
      const groups = operation.route.exec(action)?.slice(1);
      if (!groups) continue;
      return provider.serveBatchOperation(operation.dialect(request), request, () =>
        operation.handle(request, ...groups),
      );
    }
    if (action === 'GET /v1/simulator/bill') return { status: 200, body: provider.meter.bill() };
    if (action !== 'POST /v1/simulator/settings') throw new Refusal('not_found', `Invalid URL (${action})`);
    provider.configure(Object(parseJson(request.body)));
    return { status: 200, body: {} };
  }

  // An idle connection is never closed from this side: a client that reused it just then would see a fault.
  const server = createServer({ keepAliveTimeout: 0 }, (incoming, response) => {
    receive(incoming, response, (request) => {
      route(request, () => incoming.socket.destroyed)
        .then((reply) => send(response, reply))
        .catch((error) => send(response, openAi.errorReply(asRefusal(error))));
    });
  });
  try {
    await once(server.listen({ port, host: HOST, backlog: 8192 }), 'listening');
  } catch (error) {
    throw new InvalidInputError(`The simulator cannot listen on port ${port} (${codeOf(error)}). Choose another port.`);
  }

  return {
    url: `http://${HOST}:${(server.address() as AddressInfo).port}/v1`,
    bill: () => provider.meter.bill(),
    configure: (changes) => provider.configure(changes),
    close() {
      provider.close();
      const closed = new Promise<void>((resolve) => server.close(() => resolve()));
      server.closeAllConnections();
      return closed;
    },
  };
}

function receive(
  incoming: IncomingMessage,
  response: ServerResponse,
  handle: (request: IncomingRequest) => void,
): void {
  const pieces: Buffer[] = [];
  let size = 0;
  incoming.on('data', (piece: Buffer) => {
    size += piece.length;
    if (size <= MAX_BODY_BYTES) pieces.push(piece);
  });
  incoming.on('end', () => {
    if (size > MAX_BODY_BYTES) {
      const error = { type: 'request_too_large', message: `The request is larger than ${MAX_BODY_BYTES} bytes.` };
      return send(response, { status: 413, body: { error } });
    }
    const { method = 'GET', url = '/', headers } = incoming;
    const [path = '', query = ''] = url.split('?');
    handle({ method, path, query, headers, body: pieces.length === 1 ? (pieces[0] as Buffer) : Buffer.concat(pieces) });
  });
}

function send(response: ServerResponse, reply: HttpReply | undefined): void {
  if (!reply) return void response.destroy();
  const body = typeof reply.body === 'string' ? reply.body : (JSON.stringify(reply.body) ?? '');
  response.writeHead(reply.status, {
    'content-type': 'application/json',
    'content-length': Buffer.byteLength(body),
    ...reply.headers,
  });
  response.end(body);
}

function asRefusal(error: unknown): Refusal {
  if (error instanceof Refusal) return error;
  return new Refusal(error instanceof InvalidInputError ? 'bad_request' : 'server_error', messageOf(error));
}
