import { ruleFor } from '../endpoint/rule-hint.ts';
import type { Job } from '../job/job.ts';
import type { RowError } from '../table/row-result.ts';

const DEFAULT_RATE = 0.5;
const DEFAULT_MIN_ERRORS = 100;
/** After this many errors that one rule would settle, that rule is suggested. */
const ERRORS_BEFORE_HINT = 10;

/** Whether more of these rows have failed than the job allows. */
export function exceedsErrorRate(
  { maxErrorRate = DEFAULT_RATE }: Job,
  { ok, error }: { ok: number; error: number },
): boolean {
  return error > (ok + error) * maxErrorRate;
}

/** Watches the share of rows that fail. It allows for chance, so that a few unlucky first rows do not pause a run. */
export class ErrorRate {
  readonly #max: number;
  readonly #minErrors: number;
  readonly #warn: (message: string) => void;
  readonly #errorsByRule = new Map<string, number>();
  #rows = 0;
  #errors = 0;

  constructor({ job, warn }: { job: Job; warn(message: string): void }) {
    const { maxErrorRate } = job;
    this.#warn = warn;
    this.#max = maxErrorRate ?? DEFAULT_RATE;
    this.#minErrors =
      maxErrorRate === undefined ? DEFAULT_MIN_ERRORS : maxErrorRate === 0 ? 1 : Math.max(5, 50 * maxErrorRate);
  }

  /** Counts rows as they are sent. Errors come back sooner than answers, so counting replies would overstate them. */
  count(rows: number): void {
    this.#rows += rows;
  }

  /** Returns a cause if the run should pause. That is logged, so it omits the error's message, which may quote a row. */
  failed(error: RowError, isRuled = false): string | undefined {
    const { kind, http_status } = error;
    const rule = isRuled ? undefined : this.#ruleThatHelps(error);
    const errors = ++this.#errors;
    const rows = Math.max(this.#rows, errors);
    const noise = 2 * Math.sqrt(rows * this.#max * (1 - this.#max));
    if (errors < this.#minErrors || errors <= rows * this.#max + noise) return undefined;
    const latest = http_status === null ? kind : `${kind} (HTTP ${http_status})`;
    const hint = rule ? ` If that status means "no result", say so in the job: "${rule}".` : '';
    return `${errors} of ${rows} rows have failed, the latest with ${latest}, which is above maxErrorRate (${this.#max}). Mend the job or the input, or raise maxErrorRate.${hint}`;
  }

  /** The rule that would make such rows `ok`. It is suggested once if many fail alike, although the run goes on. */
  #ruleThatHelps(error: RowError): string | undefined {
    const rule = error.kind === 'http_error' ? ruleFor(error, 'empty') : undefined;
    if (!rule) return undefined;
    const alike = (this.#errorsByRule.get(rule) ?? 0) + 1;
    this.#errorsByRule.set(rule, alike);
    if (alike === ERRORS_BEFORE_HINT) {
      this.#warn(
        `Many rows fail with HTTP ${error.http_status}. If that status means "no result", say so in the job: "${rule}".`,
      );
    }
    return rule;
  }
}
