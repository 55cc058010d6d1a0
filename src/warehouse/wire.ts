import { InvalidInputError } from '../errors.ts';
import { parseExactly, scanObject } from '../input/json/object.ts';
import { MAX_NESTING } from '../input/rows/limits.ts';
import { ownGetter } from '../table/own.ts';
import type { Cell, Row, ValueType } from '../table/value-type.ts';
import type { WarehouseBatch } from './batch.ts';

/** Lambda's 6 MB, less room for what surrounds the answers. */
export const LAMBDA_REPLY_BYTES = 6 * 2 ** 20 - 256;

/** How a warehouse that calls over HTTP writes its requests, and wants its replies. */
export interface HttpProtocol {
  /** Throws `InvalidInputError` for a body of another shape. Headers have their names in lower case. */
  read(body: Row, headers: Record<string, unknown>): HttpBatch;
  /** The body that fails the query with this message. */
  failure(message: string): string;
}

interface HttpBatch extends WarehouseBatch {
  /** The body that gives the warehouse these answers, one for each row. */
  reply(values: unknown[], type: ValueType): string;
}

/** Parses a request without rounding any number. Its errors quote none of it, since rows may be private. */
export function parseBody(bytes: Uint8Array): Row {
  try {
    const text = new TextDecoder('utf-8', { fatal: true }).decode(bytes).trim();
    const scan = text.startsWith('{') ? scanObject(text, 0) : 'unfinished';
    if (typeof scan === 'object' && scan.end === text.length)
      return scan.plainNumbers ? JSON.parse(text) : parseExactly(text);
  } catch {
    // Refused below.
  }
  throw new InvalidInputError(`The body must be one JSON object in UTF-8, nested at most ${MAX_NESTING} levels deep.`);
}

/** An answer as `JSON.stringify` can take it. */
export function plainValue(value: unknown): unknown {
  // Nine digits tell any two float32s apart. With a double's 17, a vector of 3,072 would not fit in a VARCHAR.
  return value instanceof Float32Array ? [...value].map((number) => Number(number.toPrecision(9))) : value;
}

/** The ledger holds a long integer as text. This makes it a number again, and passes untyped parts through `json`. */
export function typedCell(value: unknown, type: ValueType, json = (part: unknown) => part as Cell): Cell {
  if (value === null || value === undefined) return null;
  if (type === 'json') return json(value);
  if (type === 'integer') return BigInt(value as number | string);
  if (typeof type === 'string') return value as Cell;
  if ('list' in type) return (value as unknown[]).map((item) => typedCell(item, type.list, json));
  return Object.fromEntries(
    type.struct.map((field) => [field.name, typedCell(ownGetter(field.name)(value), field.type, json)]),
  );
}

/** The size of a text inside a Lambda function's reply, which is JSON itself. */
export function bytesInLambdaReply(text: string): number {
  return Buffer.byteLength(JSON.stringify(text));
}

export interface ReplyLimit {
  bytes: number;
  /** Completes "more than the …". */
  name: string;
  /** The option of `CREATE FUNCTION` that limits the rows of a batch. */
  option: string;
}

/** Throws `InvalidInputError` for a reply that is too large, and names a batch size that fits. */
export function checkReplySize(bytes: number, rows: number, limit: ReplyLimit): void {
  if (bytes <= limit.bytes) return;
  const fitting = Math.max(1, Math.floor((0.8 * rows * limit.bytes) / bytes));
  throw new InvalidInputError(
    `${rows} answers are more than the ${limit.name}. Create the function with ${limit.option} ${fitting} and run the query again; they are not bought twice.`,
  );
}
