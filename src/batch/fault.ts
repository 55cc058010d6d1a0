import { mayPass } from '../endpoint/failure.ts';
import { type FailureKind, type Fault, type LatestAnswer, whoseFault } from '../endpoint/fault.ts';

/** Up to this many rows that fail alike may just be bad rows. */
const FEW = 10;

/** What a batch as a whole shows about the provider. */
export interface BatchEvidence {
  /** Rows that the provider did its work on. */
  served: number;
  control: 'unsent' | 'served' | 'failed';
  /** The run has rows that did not need this batch, so the job has probably been answered before. */
  hasOtherRows: boolean;
  acceptsErrors: boolean;
}

interface FailedRow {
  kind: FailureKind;
  /** How many rows of the batch failed in this way, this one included. */
  alike: number;
  /** It has failed before, in a batch that answered other rows. */
  failedAmongAnswers: boolean;
}

/** `whoseFault` for a row of a batch. `control` means: submit the row again, with a control request beside it. */
export function faultInBatch(row: FailedRow, batch: BatchEvidence): Exclude<Fault, 'wait'> {
  const isMany = row.alike > FEW;
  const isKnownBad = row.failedAmongAnswers && !isMany && mayPass(row.kind);
  // Another batch can take a day. It is not worth that where many rows failed and nothing speaks for the job.
  const isHopeless = isMany && batch.served === 0 && !batch.hasOtherRows;
  const fault = whoseFault({
    failure: row.kind,
    latestAnswer: latestAnswer(row, batch),
    othersFailing: isMany ? 'many' : row.alike === 1 || isKnownBad ? 'none' : 'few',
    moreToCome: false,
    control: batch.control === 'failed' ? 'failed' : isHopeless || isKnownBad ? 'impossible' : 'unsent',
    acceptsErrors: batch.acceptsErrors,
  });
  return fault === 'wait' ? 'control' : fault;
}

function latestAnswer({ kind, alike, failedAmongAnswers }: FailedRow, batch: BatchEvidence): LatestAnswer {
  if (batch.control === 'served') return 'after_last_failure';
  // A batch's results come in no order. Many refusals beside answers may be a key that was revoked half way through.
  if (batch.served > 0) return kind === 'refusal' && alike > FEW ? 'earlier_in_run' : 'after_last_failure';
  return failedAmongAnswers ? 'after_first_failure' : 'none';
}
