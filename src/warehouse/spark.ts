// The other end of this protocol is spark/rowcall_spark.py. Users keep copies of that file, so the protocol may only grow.
import { InvalidInputError } from '../errors.ts';
import { digest } from '../hash.ts';
import { cellJson } from '../table/cell-text.ts';
import type { Cell, ValueType } from '../table/value-type.ts';
import type { WarehouseBatch } from './batch.ts';
import { bytesInLambdaReply, LAMBDA_REPLY_BYTES, plainValue, typedCell } from './wire.ts';

/** Without `rows`, it asks for the function's signature. */
export interface SparkRequest {
  format: 1;
  rows?: Cell[][];
}

export type SparkReply =
  | { name: string; columns: string[]; type: string; batchRows: number }
  /** For `from_json`: `{"value": …}`, or null. The rows after the last answer are to be sent again. */
  | { answers: (string | null)[] }
  /** Time ran out with this many rows open. The same rows are to be sent again. */
  | { unfinished: number }
  | { error: string };

const SCALARS = {
  text: 'STRING',
  json: 'STRING',
  integer: 'BIGINT',
  number: 'DOUBLE',
  float32: 'FLOAT',
  boolean: 'BOOLEAN',
  timestamp: 'TIMESTAMP',
};

/** The type that Spark reads from the same column of a run's output. */
export function sparkType(type: ValueType): string {
  if (typeof type === 'string') return SCALARS[type];
  if ('list' in type) return `ARRAY<${sparkType(type.list)}>`;
  const fields = type.struct.map((field) => `\`${field.name.replaceAll('`', '``')}\`: ${sparkType(field.type)}`);
  return `STRUCT<${fields.join(', ')}>`;
}

/** Spark gives a batch no id that survives a retry, so the id is a hash of its rows. */
export function sparkBatch(rows: unknown): WarehouseBatch {
  if (!Array.isArray(rows) || !rows.every((row) => Array.isArray(row))) {
    throw new InvalidInputError('rows must be [[argument, …], …].');
  }
  return { id: `spark:${digest(JSON.stringify(rows), 16)}`, rows };
}

/** As many of the answers as fit in a Lambda reply. */
export function sparkAnswers(values: unknown[], type: ValueType, warn: (message: string) => void): (string | null)[] {
  const answers: (string | null)[] = [];
  let room = LAMBDA_REPLY_BYTES;
  for (const value of values) {
    const answer = value === null ? null : cellJson({ value: typedCell(plainValue(value), type, JSON.stringify) });
    const bytes = bytesInLambdaReply(answer ?? 'null') + 1;
    if (bytes > LAMBDA_REPLY_BYTES) {
      warn('An answer is longer than the 6 MB of a Lambda reply, so it is NULL.');
      answers.push(null);
      room -= 'null,'.length;
    } else if (bytes > room) break;
    else {
      answers.push(answer);
      room -= bytes;
    }
  }
  return answers;
}
