import { header } from './headers.ts';
import type { Bounds, HttpRequest, HttpResponse, NoResponse, Transport } from './transport.ts';

const MAX_REDIRECTS = 5;

/** Decides whether to follow a redirect, and with what. */
type Policy = (request: HttpRequest, status: number, target: URL) => HttpRequest | undefined;

export interface FinalResponse extends HttpResponse {
  /** It answers another request than the first, which was accepted: one to another origin, or a GET after a 303. */
  isIndirect?: boolean;
}

const keepsMethod = (status: number): boolean => status === 307 || status === 308;

/** For a model: the same request, to another path of the same origin. */
export const withinOrigin: Policy = (request, status, target) =>
  keepsMethod(status) && target.origin === request.origin ? { ...request, path: pathOf(target) } : undefined;

/** For an API. Any header or body may hold a key, so another origin gets a bare GET, and never without TLS after it. */
export const likeBrowser: Policy = (request, status, target) => {
  const isRead = request.method === 'GET' || request.method === 'HEAD';
  // A browser also turns a POST into a GET on 301 and 302. That would report a write that never happened as done.
  const becomesRead = status === 303 && !isRead;
  const next = { ...request, ...(becomesRead && { method: 'GET', body: undefined }), path: pathOf(target) };
  if (!(isRead || becomesRead || keepsMethod(status))) return undefined;
  if (target.origin === request.origin) return next;
  const isSecureEnough = target.protocol === 'https:' || request.origin.startsWith(`${target.protocol}//`);
  return isSecureEnough && (isRead || becomesRead)
    ? { origin: target.origin, path: next.path, method: next.method, headers: {} }
    : undefined;
};

/** Follows the redirects that the policy allows. One that it does not allow is returned as the response. */
export async function follow(
  transport: Pick<Transport, 'send'>,
  first: HttpRequest,
  bounds: Bounds,
  policy: Policy,
): Promise<FinalResponse | NoResponse> {
  for (let request = first, redirects = 0; ; redirects++) {
    const sent = await transport.send(request, bounds);
    const isIndirect = request.origin !== first.origin || request.method !== first.method;
    if ('failure' in sent) {
      const mayPass = sent.failure !== 'oversized' && sent.failure !== 'forbidden';
      return isIndirect && mayPass ? { ...sent, failure: 'dropped' } : sent;
    }
    const response = isIndirect ? { ...sent, isIndirect } : sent;
    if (response.status < 300 || response.status > 308 || redirects === MAX_REDIRECTS) return response;
    const location = header(response.headers, 'location');
    const base = request.origin + request.path;
    const next = location && URL.canParse(location, base) && policy(request, response.status, new URL(location, base));
    if (!next) return response;
    request = next;
  }
}

export function pathOf(url: URL): string {
  return url.pathname + url.search;
}
