import type { Clock } from '../../clock.ts';
import { bodyText } from '../../net/body.ts';
import { follow, pathOf, withinOrigin } from '../../net/redirects.ts';
import type { Transport } from '../../net/transport.ts';
import { retryAfterIn } from '../headers.ts';
import type { Variables } from '../variables.ts';
import type { NoToken, Token } from './token-source.ts';

const TIMEOUT_MS = 30_000;
const MAX_REPLY_BYTES = 2 ** 20;

/** What a task lends to the grant that fetches its tokens. */
export interface GrantParts {
  transport: Transport;
  variables: Variables;
  clock: Clock;
}

interface TokenRequest {
  url: URL;
  /** Fields that are undefined are left out. */
  form: Record<string, string | undefined>;
  headers?: Record<string, string>;
}

/** Posts a form to an OAuth2 token endpoint, and has the token scrubbed from all that the task stores. */
export async function requestToken(
  { transport, variables, clock }: GrantParts,
  { url, form, headers }: TokenRequest,
  signal: AbortSignal,
): Promise<Token | (NoToken & { status?: number })> {
  const fields = Object.entries(form).filter((field): field is [string, string] => field[1] !== undefined);
  const request = {
    origin: url.origin,
    path: pathOf(url),
    method: 'POST',
    headers: {
      'content-type': 'application/x-www-form-urlencoded',
      accept: 'application/json',
      'user-agent': 'rowcall',
      ...headers,
    },
    body: String(new URLSearchParams(fields)),
  };
  const bounds = { deadline: clock.now() + TIMEOUT_MS, maxBytes: MAX_REPLY_BYTES, signal };
  const response = await follow(transport, request, bounds, withinOrigin);
  const noToken = (cause: string, mayPass: boolean): NoToken => ({
    problem: variables.scrub(`No token from ${url.origin}${url.pathname}: ${cause}`).slice(0, 600),
    mayPass,
  });
  if ('failure' in response) {
    const cause = response.failure === 'timeout' ? `no reply within ${TIMEOUT_MS / 1000} seconds` : response.message;
    return noToken(cause, response.failure !== 'untrusted' && response.failure !== 'oversized');
  }

  const { status } = response;
  const { text } = bodyText(response, MAX_REPLY_BYTES);
  const reply = fieldsOf(text);
  if (status >= 300) {
    const said = [reply.error, reply.error_description].filter((part) => typeof part === 'string').join(': ') || text;
    const mayPass = status === 408 || status === 429 || (status >= 500 && status !== 501);
    const retryAfterMs = retryAfterIn(response.headers, clock.now());
    return { ...noToken(`HTTP ${status} ${said.replace(/\s+/g, ' ')}`.trim(), mayPass), retryAfterMs, status };
  }
  const value = reply.access_token;
  // A success may hold a token under another name, so it is not quoted.
  if (typeof value !== 'string' || !/^[\x21-\x7e]+$/.test(value))
    return noToken('the reply has no access_token', false);
  variables.hide('ACCESS_TOKEN', value);
  // Entra ID's older endpoint gives the seconds as text.
  const seconds = Number(reply.expires_in);
  return { value, lifetimeMs: seconds > 0 ? seconds * 1000 : undefined };
}

function fieldsOf(text: string): Record<string, unknown> {
  try {
    return Object(JSON.parse(text));
  } catch {
    return {};
  }
}
