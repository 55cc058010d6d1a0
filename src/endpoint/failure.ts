import { LONGEST_WAIT_MS } from '../quota/pace.ts';
import type { ErrorKind, RowError } from '../table/row-result.ts';
import { rowError } from '../tasks/outcomes.ts';
import type { Outcome } from '../tasks/task.ts';
import type { FailureKind } from './fault.ts';

/** The kinds of error that a reply gets when no pattern explains it. */
const UNEXPLAINED: ErrorKind[] = ['http_error', 'not_json', 'provider_error'];

/** A failed call that may be the row's fault or the run's. */
export interface Failure {
  kind: FailureKind;
  /** What the row is given if it is to blame. */
  error: RowError;
  /** For a refusal, why the run pauses if the row is not to blame. */
  cause?: string;
  /** The endpoint itself says that it is down. */
  saysDown?: boolean;
  retryAfterMs?: number;
}

/** Undefined when no evidence is needed: for an answer, and for a failure that is clearly the row's or the run's. */
export function failureIn(outcome: Outcome, isHttpJob: boolean): Failure | undefined {
  if (outcome.outcome === 'answered') return undefined;
  if (outcome.outcome === 'fatal') {
    return outcome.rowError && { kind: 'refusal', error: outcome.rowError, cause: outcome.message };
  }
  if (outcome.outcome === 'failed') {
    const { error, billed } = outcome;
    if (billed || error.http_status === null || !UNEXPLAINED.includes(error.kind)) return undefined;
    const isMissing = isHttpJob && (error.http_status === 404 || error.http_status === 410);
    return { kind: isMissing ? 'missing' : 'unexplained', error };
  }

  const { message, retryAfterMs } = outcome;
  const { status, raw, cause } = outcome.outcome === 'transient' ? outcome : { status: 429, raw: '', cause: undefined };
  const error = rowError('attempts_exhausted', message, status, raw);
  if (retryAfterMs !== undefined && retryAfterMs > LONGEST_WAIT_MS) {
    const minutes = Math.ceil(retryAfterMs / 60_000);
    return {
      kind: 'refusal',
      error,
      cause: `The provider asks to wait ${minutes} minutes (${message}). Come back then.`,
    };
  }
  const kind = cause === undefined ? 'throttle' : cause === 'unreachable' ? 'unreachable' : 'transient';
  return { kind, error, saysDown: cause === 'unavailable', retryAfterMs };
}

/** Whether the endpoint accepted the call and did its work, even if the row can make no use of the result. */
export function wasServed(outcome: Outcome): boolean {
  if (outcome.outcome !== 'failed') return outcome.outcome === 'answered';
  // An unconfirmed write counts as billed only so that it is never sent again.
  return outcome.billed && outcome.error.kind !== 'unconfirmed';
}

/** Whether waiting may mend a failure of this kind. */
export function mayPass(kind: FailureKind): boolean {
  return kind === 'transient' || kind === 'throttle' || kind === 'unreachable';
}

/** Whether a failure of this kind looks like the row's own. Such a row uses no further attempts. */
export function isRejection(kind: FailureKind): boolean {
  return kind === 'unexplained' || kind === 'missing';
}

/** A firewall's 403, or a 200 with a web page, is seldom about the data when many rows get it in succession. */
export function looksLikeGateway({ error: { http_status: status } }: Failure): boolean {
  return status !== null && (status === 403 || status < 300);
}
