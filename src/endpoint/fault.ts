/** What a failure looks like, before any evidence. */
export type FailureKind =
  /** It looks like the run's fault: a 401, a 403, an unknown model, a rejected parameter, an hour's Retry-After. */
  | 'refusal'
  /** It looks like the row's fault, but in words that we do not know: any other 4xx. */
  | 'unexplained'
  /** An HTTP API's 404 or 410, which sound data can get for many rows on end. */
  | 'missing'
  /** It may pass: a 5xx, a timeout, a dropped connection. */
  | 'transient'
  | 'throttle'
  /** Nothing was sent, so the row cannot have caused it. */
  | 'unreachable';

/** The latest answer that the endpoint has given to any other call, by when that call was sent. Strongest first. */
export type LatestAnswer =
  | 'after_last_failure'
  /** Between the row's last two failures, so the row failed again just after the endpoint had worked. */
  | 'before_last_try'
  | 'after_first_failure'
  | 'earlier_in_run'
  /** The ledger holds answers to this job. */
  | 'earlier_run'
  | 'none';

export interface FaultEvidence {
  failure: FailureKind;
  latestAnswer: LatestAnswer;
  /** How many other rows have done nothing but fail since that answer. `many` is more than a patch of bad rows. */
  othersFailing: 'none' | 'few' | 'many';
  /** Whether other rows are on their way, whose replies will tell more. */
  moreToCome: boolean;
  /**
   * The state of the control request: the job's prompt with harmless values, which only a model job can send. One that
   * was answered shows in `latestAnswer`.
   */
  control: 'impossible' | 'unsent' | 'failed';
  /** The job has `maxErrorRate: 1`. */
  acceptsErrors: boolean;
  /** Rows give their own links, to many hosts. */
  hasManyHosts?: boolean;
  /** The row seems to have failed in an earlier run too, and rows that may be new cannot be sent until it is settled. */
  holdsUpNewRows?: boolean;
}

/** `wait` and `control` say how to get the evidence that is missing: from other rows, or from a control request. */
export type Fault = 'row' | 'run' | 'wait' | 'control';

/** A failure is the row's if calls sent after it are answered while it still fails, and the run's if they fail too. */
export function whoseFault(evidence: FaultEvidence): Fault {
  const { failure, latestAnswer, othersFailing, moreToCome, control, acceptsErrors } = evidence;
  if (failure === 'unreachable') return 'run';
  if (latestAnswer === 'after_last_failure') return 'row';
  if (acceptsErrors && failure !== 'refusal' && failure !== 'throttle') return 'row';

  const hasAnsweredRun = latestAnswer !== 'none' && latestAnswer !== 'earlier_run';
  if (failure === 'missing' && hasAnsweredRun) return 'row';
  if (control === 'failed') return 'run';
  if (moreToCome && othersFailing !== 'many') return 'wait';
  if (latestAnswer === 'before_last_try' && othersFailing === 'none') return 'row';
  if (control === 'unsent') return 'control';

  // No more evidence can be had, so weaker evidence has to do.
  if (othersFailing === 'many') return 'run';
  if (latestAnswer === 'after_first_failure' && othersFailing === 'none') return 'row';
  if (failure === 'unexplained' && hasAnsweredRun) return 'row';
  if ((failure === 'unexplained' || failure === 'missing') && evidence.holdsUpNewRows) return 'row';
  return (acceptsErrors || evidence.hasManyHosts) && latestAnswer !== 'none' ? 'row' : 'run';
}
