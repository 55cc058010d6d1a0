import type { Failure } from './failure.ts';
import { ruleFor } from './rule-hint.ts';

const ROWS_NAMED = 5;

/** The cause of a pause for failures that waiting has not mended. */
export function outageCause({ kind, error }: Failure, forMs: number): string {
  const seconds = Math.round(forMs / 1000);
  return kind === 'throttle'
    ? `Every call has been throttled for ${Math.round(seconds / 60)} minutes (${error.message}). Check the account's quota.`
    : `The endpoint has failed every call for ${seconds} s (${error.message}). Check its address and that it is up.`;
}

/** The cause of a pause for a failure that waiting will not mend. */
export function rejectionCause({ cause, error }: Failure): string {
  return cause ?? `The endpoint rejects every call. Check the job's address and settings. It said: ${error.message}`;
}

/** Adds to a pause's cause the rows that may be at fault after all, and what would record them as errors. */
export function withHowToSettle(cause: string, rows: string[], { error }: Failure): string {
  const rule = ruleFor(error);
  const remedy = rule ? `settle them in the job with "${rule}", or set` : 'set';
  const more = rows.length > ROWS_NAMED ? ` and ${rows.length - ROWS_NAMED} more` : '';
  const named = rows.toSorted(new Intl.Collator('en', { numeric: true }).compare).slice(0, ROWS_NAMED);
  return `${cause.replace(/\.?$/, '.')} No later call was answered, so the fault may lie with these rows: ${named.join(', ')}${more}. If it does, ${remedy} maxErrorRate: 1 to record them as errors.`;
}
