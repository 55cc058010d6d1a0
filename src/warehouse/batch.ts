// What all warehouses share: a batch of rows goes in, and their results come out in the same order.
import { InvalidInputError } from '../errors.ts';
import type { Job } from '../job/job.ts';
import { columnOf } from '../table/columns.ts';
import type { RowResult } from '../table/row-result.ts';
import type { Cell, Row } from '../table/value-type.ts';
import { promptVersionOf } from '../tasks/key.ts';
import type { Task } from '../tasks/task.ts';
import { answerRows } from '../worker/answer-rows.ts';
import { bindRows, type RowReader } from '../worker/row-reader.ts';
import type { Worker } from '../worker/worker.ts';

/** A job as a function of SQL. */
export interface JobFunction {
  job: Job;
  task: Task;
  /** The names of its arguments, in order. */
  columns: string[];
}

/** The rows that a warehouse sends in one request. */
export interface WarehouseBatch {
  /** The same when the batch is sent again. With `dedupe` off and no `id`, it is part of the rows' keys. */
  id: string;
  /** The arguments of each row. */
  rows: Cell[][];
  /** What the SQL function calls its arguments, where the warehouse says so. */
  names?: string[];
}

/** The worker was stopped from outside before every row had a result. Sending the batch again carries on. */
export class UnfinishedBatchError extends Error {
  override readonly name = 'UnfinishedBatchError';

  constructor(readonly openRows: number) {
    super(`${openRows} rows have no result yet.`);
  }
}

const RUN_AGAIN = 'Run the query again; the answers so far are not bought twice.';

/** Throws `InvalidInputError` if the job needs a column that is no argument. */
export function bindArguments({ job, task, columns }: JobFunction, source: string): Promise<RowReader> {
  const typed = columns.map((name) => columnOf(name, 'text'));
  return bindRows(job, task, typed, { uri: source });
}

/** A row that fails is a result like any other. What would pause a run throws `InvalidInputError`, to fail the query. */
export async function answerBatch(called: JobFunction, worker: Worker, batch: WarehouseBatch): Promise<RowResult[]> {
  const { job, task, columns } = called;
  if (batch.rows.some((cells) => cells.length !== columns.length)) {
    throw new InvalidInputError(`${job.name} takes ${columns.length} arguments: ${columns.join(', ')}.`);
  }
  checkOrder(called, batch.names ?? []);
  const { results } = await answerRows(worker, {
    rows: batch.rows.map((cells): Row => Object.fromEntries(columns.map((name, at) => [name, cells[at] ?? null]))),
    reader: await bindArguments(called, batch.id),
    source: batch.id,
    firstRow: 1,
    promptVersion: promptVersionOf(job, task.sent),
  });
  const finished = results.filter((result) => result !== undefined);
  const { reason } = worker.stop;
  // The batch's last row may be the error that passes `maxErrorRate`. Every row then has a result, and yet the query
  // has to fail.
  const isPausedWithErrors = reason?.status === 'paused' && finished.some(({ error }) => error);
  if (finished.length === results.length && !isPausedWithErrors) return finished;

  if (reason?.status === 'failed') throw reason.error;
  if (reason?.status === 'paused') throw new InvalidInputError(`${reason.cause} ${RUN_AGAIN}`);
  throw new UnfinishedBatchError(results.length - finished.length);
}

/**
 * Refuses arguments that come in another order than the job's. Moving a placeholder in the job reorders them, while the
 * function in the warehouse stays as it was.
 */
function checkOrder({ job, columns }: JobFunction, names: string[]): void {
  const expected = columns.map((name) => name.toLowerCase());
  const given = names.map((name) => name.toLowerCase());
  if (given.every((name, at) => name === expected[at] || !expected.includes(name))) return;
  throw new InvalidInputError(
    `${job.name} takes (${columns.join(', ')}), but the function was created with (${names.join(', ')}). Create it again, or list the job's columns in that order.`,
  );
}

/** A warehouse gets only NULL for a row that fails, so the log says why. Messages stay out, as they may quote a row. */
export function errorsByKind(results: RowResult[]): Record<string, number> {
  const counts: Record<string, number> = {};
  for (const { error } of results) if (error) counts[error.kind] = (counts[error.kind] ?? 0) + 1;
  return counts;
}

/**
 * The message that fails the query, for a warehouse that does not send an unfinished batch again. Rethrows an error
 * that a retry may mend.
 */
export function queryFailure(error: unknown): string {
  if (error instanceof UnfinishedBatchError) return `Time ran out: lower MAX_BATCH_ROWS. ${RUN_AGAIN}`;
  if (error instanceof InvalidInputError) return error.message;
  throw error;
}
