import type { NoResponse } from '../net/transport.ts';
import type { ErrorKind, RowError } from '../table/row-result.ts';
import type { FatalReason, Outcome } from './task.ts';

type Transient = Extract<Outcome, { outcome: 'transient' }>;
type Failed = Extract<Outcome, { outcome: 'failed' }>;

export function rowError(kind: ErrorKind, message: string, status?: number, raw?: string): RowError {
  return { kind, message, http_status: status ?? null, raw: raw || null };
}

/** A row's failure that cost nothing. */
export function failed(kind: ErrorKind, message: string, status?: number, raw?: string): Failed {
  return { outcome: 'failed', error: rowError(kind, message, status, raw), billed: false };
}

/** A failure that pauses the run. With a `rowError`, it does so only if the evidence clears the row. */
export function fatal(reason: FatalReason, message: string, rowError?: RowError): Outcome {
  return { outcome: 'fatal', reason, message, rowError };
}

/** A status that is worth another try. */
export function transient(status: number, message: string, raw: string, retryAfterMs?: number): Transient {
  const isDown = [502, 503, 504, 529].includes(status) || (status >= 520 && status <= 524);
  return { outcome: 'transient', cause: isDown ? 'unavailable' : 'error', message, status, raw, retryAfterMs };
}

export function unanswered({ failure, message }: NoResponse, origin: string): Outcome {
  if (failure === 'oversized') return { ...failed('oversized_reply', message), billed: true };
  if (failure === 'forbidden') return failed('bad_row', message);
  if (failure !== 'untrusted') return { outcome: 'transient', cause: failure, message: `${origin}: ${message}` };
  const remedy = 'If it has a private certificate authority, name its PEM file in NODE_EXTRA_CA_CERTS.';
  return fatal('bad_endpoint', `No secure connection to ${origin}: ${message}. ${remedy}`);
}

export function badRow(message: string): { error: RowError } {
  return { error: rowError('bad_row', message) };
}
