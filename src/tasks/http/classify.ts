import { header } from '../../net/headers.ts';
import type { FinalResponse } from '../../net/redirects.ts';
import { retryAfterIn } from '../headers.ts';
import { failed, fatal, rowError, transient } from '../outcomes.ts';
import type { Outcome, Reply } from '../task.ts';

/** A 403 may be about the caller or about one resource. */
const ABOUT_CREDENTIALS = /api[ _-]?key|token|credential|authenticat|signature|subscription/i;

/** What a status of 300 or more means. A refusal also carries an error for the row, in case only that row gets it. */
export function failure(
  { status, headers, isIndirect }: Omit<FinalResponse, 'body'>,
  text: string,
  { keyRemedy, writes }: { keyRemedy: string; writes: boolean },
  now: number,
): Outcome {
  const location = status < 400 ? header(headers, 'location') : undefined;
  const said = location ? `a redirect to ${location} that is not safe to follow, or one too many` : text.trim();
  const message = `HTTP ${status}${said && `: ${said.replace(/\s+/g, ' ')}`}`;
  const retryAfterMs = retryAfterIn(headers, now);
  if (isIndirect || status < 400) {
    // The API has answered with a redirect, so it has accepted the request, and a write must not be sent again.
    // What the redirect's target says is not about the API's key or quota.
    if (status < 500 && status !== 429) return { ...failed('http_error', message, status, text), billed: writes };
    return { outcome: 'transient', cause: 'error', message, raw: text, retryAfterMs };
  }
  // Some APIs throttle with 403, and say when to come back.
  if (status === 429 || (status === 403 && (retryAfterMs !== undefined || /rate.?limit/i.test(text)))) {
    return { outcome: 'throttled', message, retryAfterMs };
  }
  const error = rowError('http_error', message, status, text);
  if (status === 401 || status === 407 || (status === 403 && ABOUT_CREDENTIALS.test(text))) {
    return fatal('auth', `The API refused the credentials. ${keyRemedy} It said: ${message}`, error);
  }
  if (status === 402) return fatal('no_credit', `The API asks for payment. It said: ${message}`, error);
  const mayPass = status === 408 || status === 425 || (status >= 500 && status !== 501);
  return mayPass ? transient(status, message, text, retryAfterMs) : failed('http_error', message, status, text);
}

/** Ends a row whose request may have been acted on. It counts as billed, so that a resume leaves it alone too. */
export function neverTwice(reply: Reply, method: string): Reply {
  if (reply.outcome !== 'transient') return reply;
  const wasTurnedAway = reply.cause === 'unreachable' || [408, 425, 503].includes(reply.status ?? 0);
  if (wasTurnedAway) return reply;
  const message = `${reply.message}. The ${method} may have been acted on; http.idempotent allows a retry`;
  return { ...failed('unconfirmed', message, reply.status, reply.raw), billed: true, received: reply.received };
}
