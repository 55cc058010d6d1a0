import { fatal } from '../outcomes.ts';
import type { Reply } from '../task.ts';
import type { NoToken, TokenSource } from './token-source.ts';

export const TOKEN_REMEDY = 'It refused a new token too. Check auth.scope, and what the client is allowed to do.';

/**
 * Makes a call with the current token in its headers, and once more with a new token if that one is refused.
 * A refused call was not acted on, so this is safe for writes.
 */
export async function withToken(
  tokens: TokenSource,
  signal: AbortSignal,
  attempt: (headers: Record<string, string>) => Promise<Reply>,
): Promise<Reply> {
  for (let isFirst = true; ; isFirst = false) {
    const token = await tokens.current(signal);
    if (typeof token !== 'string') return withoutToken(token);
    const reply = await attempt({ authorization: `Bearer ${token}` });
    if (!refusesToken(reply)) {
      tokens.accepted(token);
      return reply;
    }
    if (!(tokens.renewAfterRefusal(token) && isFirst)) return reply;
  }
}

/** A job's rule may give a 401 another meaning, but not before a new token has been tried. */
function refusesToken(reply: Reply): boolean {
  if (reply.received?.status === 401 && !reply.received.isIndirect) return true;
  return reply.outcome === 'fatal' && reply.reason === 'auth';
}

/** The row's request was never sent, so the row is not to blame. */
function withoutToken({ problem, mayPass, retryAfterMs }: NoToken): Reply {
  return mayPass
    ? { outcome: 'transient', cause: 'unreachable', message: problem, retryAfterMs }
    : fatal('auth', problem);
}
