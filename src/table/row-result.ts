export const ERROR_KINDS = [
  /** The row's values cannot be made into a request: a line break in a header, a `where` that throws. */
  'bad_row',
  'too_long',
  /** The row alone could cost more than the whole budget, so it was not sent. */
  'over_budget',
  'content_filter',
  'refusal',
  'truncated',
  'empty',
  /** The answer does not fit the job's schema. */
  'invalid_answer',
  /** The provider reported an error inside a 200. */
  'provider_error',
  'not_json',
  /** The reply's bytes cannot be read as text without loss. */
  'not_text',
  'oversized_reply',
  /** A status that concerns this row alone, such as 404 from an HTTP API. */
  'http_error',
  /** A request that may have arrived, and that the job does not allow to be sent again. */
  'unconfirmed',
  'module_error',
  'attempts_exhausted',
] as const;

export type ErrorKind = (typeof ERROR_KINDS)[number];

export interface RowError {
  kind: ErrorKind;
  message: string;
  http_status: number | null;
  /** The reply as it came, if there was one. */
  raw: string | null;
}

/** How `meta.model` begins for a row that the classifier of `distill` has answered. */
export const CLASSIFIER_PREFIX = 'distill:';

export interface RowMeta {
  source: string;
  /** Counts the source's rows from 1. */
  row: number;
  run: string;
  /** Milliseconds since the epoch. */
  answered_at: number | null;
  key: string | null;
  model: string | null;
  prompt_version: string;
  attempts: number;
  cached: boolean;
  input_tokens: number | null;
  output_tokens: number | null;
  /** What this run paid for the row. Null when the price is unknown. */
  cost_usd: number | null;
  latency_ms: number | null;
}

/** What is written beside one input row. */
export interface RowResult {
  status: 'ok' | 'error' | 'skipped';
  /** A value of the task's `resultType`; null unless ok. */
  value: unknown;
  error: RowError | null;
  meta: RowMeta;
  /** Under `keepReply`: the status, headers and body as JSON text, if a reply was recorded. */
  reply?: string | null;
  /**
   * The calls made for this row, throttled ones included. Rows that share a call each count a fraction. Not a column.
   */
  calls: number;
  /** What the provider's prompt cache took off the cost of those calls. Not a column either. */
  savedUsd?: number;
}
