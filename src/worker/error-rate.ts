import type { RowError } from '../table/row-result.ts';

const DEFAULT_RATE = 0.5;
const DEFAULT_MIN_ERRORS = 100;

/** Watches the share of rows that fail. It allows for chance, so that a few unlucky first rows do not pause a run. */
export class ErrorRate {
  readonly #max: number;
  readonly #minErrors: number;
  #rows = 0;
  #errors = 0;

  constructor(maxErrorRate: number | undefined) {
    this.#max = maxErrorRate ?? DEFAULT_RATE;
    this.#minErrors =
      maxErrorRate === undefined ? DEFAULT_MIN_ERRORS : maxErrorRate === 0 ? 1 : Math.max(5, 50 * maxErrorRate);
  }

  /** Counts rows as they are sent. Errors come back sooner than answers, so counting replies would overstate them. */
  count(rows: number): void {
    this.#rows += rows;
  }

  /** Returns a cause if the run should pause. That is logged, so it omits the error's message, which may quote a row. */
  failed({ kind, http_status }: RowError): string | undefined {
    const errors = ++this.#errors;
    const rows = Math.max(this.#rows, errors);
    const noise = 2 * Math.sqrt(rows * this.#max * (1 - this.#max));
    if (errors < this.#minErrors || errors <= rows * this.#max + noise) return undefined;
    const latest = http_status === null ? kind : `${kind} (HTTP ${http_status})`;
    return `${errors} of ${rows} rows have failed, the latest with ${latest}, which is above maxErrorRate (${this.#max}). Mend the job or the input, or raise maxErrorRate.`;
  }
}
