import { openOutput, restoreSpend } from '../../src/steps/split/prepare-output.ts';
import { answerBatch, errorsByKind, type JobFunction, type WarehouseBatch } from '../../src/warehouse/batch.ts';
import { type Context, withTask } from '../../src/worker/context.ts';
import { withWorker } from '../../src/worker/worker.ts';
import { contextFor, type Invocation, jobNamed, requestFor } from './context.ts';
import { findJob } from './deployed-jobs.ts';
import { variable } from './environment.ts';
import { log } from './log.ts';
import type { Warehouse } from './settings.ts';

/** What is kept of an invocation's time for the calls in flight to end. */
const LAST_RESORT_MS = 30_000;

/** The job of this Lambda function, for the length of one invocation. */
export interface DeployedFunction extends JobFunction {
  warn: Context['warn'];
  /** The answers in order, with null for a row that failed or was skipped. */
  answer(batch: WarehouseBatch): Promise<unknown[]>;
}

export interface WarehouseCall {
  warehouse: Warehouse;
  /** Stands for the run, in the ledger and the log. */
  query: string;
  invocation: Invocation;
  /** When to send no more calls, if that is before the invocation ends. */
  stopAt?: number;
}

export function withFunction<T>(call: WarehouseCall, action: (called: DeployedFunction) => Promise<T>): Promise<T> {
  const { warehouse, invocation, stopAt = Infinity } = call;
  const job = jobNamed(variable('ROWCALL_JOB'));
  const columns = findJob(job.name)?.[`${warehouse}Columns`] ?? [];
  const run = `${warehouse}-${call.query}`;

  // There is no state machine to wait in, so the worker has no deadline, and is stopped when time runs out.
  const leftMs = Math.min(invocation.getRemainingTimeInMillis() - LAST_RESORT_MS, stopAt - Date.now());
  const signal = AbortSignal.timeout(Math.max(0, Math.floor(leftMs)));
  const context = { ...contextFor(job, invocation, run), deadline: undefined, signal };

  return withTask(context, (task) => {
    const called = { job, task, columns };
    async function answer(batch: WarehouseBatch): Promise<unknown[]> {
      const fields = { job: job.name, run, rows: batch.rows.length };
      try {
        await task.check();
        const options = { run, outputId: await openBudget(context, run), workers: 1 };
        const results = await withWorker(context, task, options, (worker) => answerBatch(called, worker, batch));
        log(results.some(({ error }) => error) ? 'WARN' : 'INFO', warehouse, {
          ...fields,
          errors: errorsByKind(results),
        });
        return results.map(({ value }) => value);
      } catch (error) {
        log('WARN', `${warehouse}: the batch was not answered`, { ...fields, error: (error as Error).name });
        throw error;
      }
    }
    return action({ ...called, warn: context.warn, answer });
  });
}

/** A function spends from the budget of its job's output. Returns the id that names that budget. */
async function openBudget(context: Context, run: string): Promise<string> {
  const request = requestFor({ job: context.job.name, run, inputs: [] });
  const { id } = await openOutput(context, request);
  await restoreSpend(context, request.out, id);
  return id;
}
