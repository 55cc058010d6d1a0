import { randomUUID } from 'node:crypto';
import { InvalidInputError } from '../errors.ts';
import type { Cell } from '../table/value-type.ts';
import { checkReplySize, type HttpProtocol, plainValue } from './wire.ts';

/** Snowflake keeps its value when it sends a batch again, and when it polls for the reply. */
export const BATCH_ID_HEADER = 'sf-external-function-query-batch-id';
export const QUERY_ID_HEADER = 'sf-external-function-current-query-id';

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
      reply(values) {
        const body = JSON.stringify({ data: data.map(([number], at) => [number, plainValue(values[at])]) });
        checkReplySize(Buffer.byteLength(body), values.length, LIMIT);
        return body;
      },
    };
  },
  failure: (error) => JSON.stringify({ error }),
};

function isNumbered(row: Cell): row is Cell[] {
  return Array.isArray(row) && Number.isInteger(row[0]);
}
