import { LONGEST_WAIT_MS } from '../quota/pace.ts';
import type { ErrorKind } from '../table/row-result.ts';
import type { Outcome } from '../tasks/task.ts';
import type { FailureKind } from './fault.ts';

/** The kinds of error that a reply gets when no pattern explains it. */
const UNEXPLAINED: ErrorKind[] = ['http_error', 'not_json', 'provider_error'];

/** Undefined when no evidence is needed: for an answer, and for a failure that is clearly the row's or the run's. */
export function failureKind(outcome: Outcome, isHttpJob: boolean): FailureKind | undefined {
  switch (outcome.outcome) {
    case 'answered':
      return undefined;
    case 'fatal':
      return outcome.rowError && 'refusal';
    case 'failed': {
      const { kind, http_status: status } = outcome.error;
      if (outcome.billed || status === null || !UNEXPLAINED.includes(kind)) return undefined;
      return isHttpJob && (status === 404 || status === 410) ? 'missing' : 'unexplained';
    }
    default:
      if ((outcome.retryAfterMs ?? 0) > LONGEST_WAIT_MS) return 'refusal';
      if (outcome.outcome === 'throttled') return 'throttle';
      return outcome.cause === 'unreachable' ? 'unreachable' : 'transient';
  }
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
