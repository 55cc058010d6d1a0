import type { Dispatcher, FormData } from 'undici';
import { anthropic, openAi } from './dialects.ts';
import type { Caller, Reply, Request } from './provider.ts';
import type { World } from './world.ts';

/** Carries one request to the provider and its reply back, in place of a socket. */
export function dispatch(
  world: World,
  caller: Caller,
  options: Dispatcher.DispatchOptions,
  handler: Dispatcher.DispatchHandler,
): true {
  const { clock, provider, random } = world;
  const client = clientOf(handler);
  const carry = async (): Promise<void> => {
    await clock.sleep(1);
    if (caller.killed) return;
    if (provider.outage?.kind === 'unreachable' && provider.isDown) return client.fail('ECONNREFUSED');
    client.connect();
    const request = { caller, method: options.method, url: new URL(`${options.origin}${options.path}`), body: '' };
    const file = (options.body as FormData | undefined)?.get?.('file');
    request.body = file instanceof Blob ? await clock.hold(file.text()) : await textOf(options.body);
    const reply = serve(world, request);
    world.trace(
      caller.output,
      request.method,
      request.url.href,
      request.body,
      '→',
      typeof reply === 'string' ? reply : reply.status,
    );
    if (reply === 'silence') return;
    await clock.sleep(20 + 300 * random());
    if (caller.killed) return;
    if (reply === 'dropped') client.fail('ECONNRESET');
    else client.respond(reply.status, typeof reply.body === 'string' ? reply.body : JSON.stringify(reply.body));
  };
  carry().catch(world.fail);
  return true;
}

async function textOf(body: unknown): Promise<string> {
  if (!(Symbol.asyncIterator in Object(body))) return String(body ?? '');
  let text = '';
  for await (const bytes of body as AsyncIterable<Buffer>) text += bytes;
  return text;
}

function serve(world: World, request: Request): Reply {
  const { provider } = world;
  if (provider.isDown) return { status: 503, body: { error: { message: 'The service is unavailable.' } } };
  const { pathname } = request.url;
  if (pathname === '/notes') return provider.serveNote(request);
  return pathname.startsWith('/v1/messages') ? anthropic(provider, request) : openAi(provider, request);
}

/** Calls reach undici's dispatcher through its present interface, and Batch APIs through its older one. */
function clientOf(handler: Dispatcher.DispatchHandler): {
  connect(): void;
  respond(status: number, body: string): void;
  fail(code: string): void;
} {
  const abort = (): void => undefined;
  const controller = { abort } as unknown as Dispatcher.DispatchController;
  const errorOf = (code: string): Error => Object.assign(new Error(code), { code });
  if (handler.onRequestStart) {
    return {
      connect: () => handler.onRequestStart?.(controller, {}),
      respond(status, body) {
        handler.onResponseStart?.(controller, status, { 'content-type': 'application/json' });
        handler.onResponseData?.(controller, Buffer.from(body));
        handler.onResponseEnd?.(controller, {});
      },
      fail: (code) => handler.onResponseError?.(controller, errorOf(code)),
    };
  }
  return {
    connect: () => handler.onConnect?.(abort),
    respond(status, body) {
      handler.onHeaders?.(status, [Buffer.from('content-type'), Buffer.from('application/json')], abort, '');
      handler.onData?.(Buffer.from(body));
      handler.onComplete?.([]);
    },
    fail: (code) => handler.onError?.(errorOf(code)),
  };
}
