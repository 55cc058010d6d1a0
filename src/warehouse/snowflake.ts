import { randomUUID } from 'node:crypto';
import { InvalidInputError } from '../errors.ts';
import { cellJson } from '../table/cell-text.ts';
import type { Cell } from '../table/value-type.ts';
import { checkReplySize, type HttpProtocol, plainValue, typedCell } from './wire.ts';

/** Snowflake keeps its value when it sends a batch again, and when it polls for the reply. */
export const BATCH_ID_HEADER = 'sf-external-function-query-batch-id';
export const QUERY_ID_HEADER = 'sf-external-function-current-query-id';
export const SIGNATURE_HEADER = 'sf-external-function-signature';

const LIMIT = { bytes: 10_000_000, name: '10 MB that Snowflake takes in a reply', option: 'MAX_BATCH_ROWS =' };

/** An external function. Each row begins with a number, which its answer has to repeat. */
export const snowflake: HttpProtocol = {
  read({ data }, headers) {
    if (!Array.isArray(data) || !data.every(isNumbered)) {
      throw new InvalidInputError('The body must be {"data": [[row number, argument, …], …]}, as Snowflake sends it.');
    }
    return {
      id: `snowflake:${headers[BATCH_ID_HEADER] || randomUUID()}`,
      rows: data.map((row) => row.slice(1)),
      names: namesIn(headers[SIGNATURE_HEADER]),
      reply(values, type) {
        const answers = values.map((value) => typedCell(plainValue(value), type));
        const body = cellJson({ data: data.map(([number = null], at) => [number, answers[at] ?? null]) });
        checkReplySize(Buffer.byteLength(body), values.length, LIMIT);
        return body;
      },
    };
  },
  failure: (error) => JSON.stringify({ error }),
};

/** A signature reads `(MESSAGE VARCHAR, SCORE NUMBER)`. */
function namesIn(signature: unknown): string[] | undefined {
  if (typeof signature !== 'string') return undefined;
  const parameters = signature.replace(/\([\d, ]+\)|["()]/g, '').split(',');
  return parameters.map((parameter) => parameter.trim().split(/ +/).slice(0, -1).join(' '));
}

function isNumbered(row: Cell): row is Cell[] {
  return Array.isArray(row) && Number.isInteger(row[0]);
}
