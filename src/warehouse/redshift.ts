import type { Cell } from '../table/value-type.ts';
import type { WarehouseBatch } from './batch.ts';
import { bytesInLambdaReply, checkReplySize, LAMBDA_REPLY_BYTES, plainValue } from './wire.ts';

/** Redshift's longest text. */
export const MAX_VARCHAR_BYTES = 65_535;

const LIMIT = { bytes: LAMBDA_REPLY_BYTES, name: '6 MB of a Lambda reply', option: 'MAX_BATCH_ROWS' };

/** The fields of Redshift's payload that matter here. */
export interface RedshiftRequest {
  request_id: string;
  query_id: number;
  /** One record per row: its arguments in order, or null. */
  arguments: (Cell[] | null)[];
}

export function redshiftBatch(request: RedshiftRequest): WarehouseBatch {
  return { id: `redshift:${request.request_id}`, rows: request.arguments.filter((record) => record !== null) };
}

/** The answers to a request's batch, with a null for each null record that the batch left out. */
export function byRecord(request: RedshiftRequest, values: unknown[]): unknown[] {
  let next = 0;
  return request.arguments.map((record) => (record === null ? null : values[next++]));
}

/** Redshift takes a reply as a string that holds JSON. Throws `InvalidInputError` if Lambda would not carry it. */
export function successReply(values: unknown[], warn: (message: string) => void): string {
  const results = values.map((value) => {
    const text = toText(value);
    if (Buffer.byteLength(text ?? '') <= MAX_VARCHAR_BYTES) return text;
    warn(`An answer is longer than the ${MAX_VARCHAR_BYTES} bytes of a VARCHAR, so it is NULL.`);
    return null;
  });
  const reply = JSON.stringify({ success: true, num_records: values.length, results });
  checkReplySize(bytesInLambdaReply(reply), values.length, LIMIT);
  return reply;
}

export function failureReply(request: RedshiftRequest, message: string): string {
  return JSON.stringify({ success: false, num_records: request.arguments.length, error_msg: message });
}

/** Anything but text goes as JSON, which JSON_PARSE turns into SUPER. */
function toText(value: unknown): string | null {
  return value === null || typeof value === 'string' ? value : JSON.stringify(plainValue(value));
}
