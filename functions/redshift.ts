import { InvalidInputError } from '../src/errors.ts';
import { openOutput, restoreSpend } from '../src/steps/split/prepare-output.ts';
import { columnOf } from '../src/table/columns.ts';
import type { RowResult } from '../src/table/row-result.ts';
import type { Cell, Row } from '../src/table/value-type.ts';
import { promptVersionOf } from '../src/tasks/key.ts';
import { answerRows } from '../src/worker/answer-rows.ts';
import { type Context, withTask } from '../src/worker/context.ts';
import { bindRows } from '../src/worker/row-reader.ts';
import { withWorker } from '../src/worker/worker.ts';
import { successReply } from './redshift-reply.ts';
import { contextFor, type Invocation, jobNamed, requestFor } from './shared/context.ts';
import { findJob } from './shared/deployed-jobs.ts';
import { variable } from './shared/environment.ts';
import { log } from './shared/log.ts';

/** The fields of Redshift's payload that matter here. */
interface UdfRequest {
  request_id: string;
  query_id: number;
  /** One record per row: its arguments in order, or null. */
  arguments: (Cell[] | null)[];
}

const LAST_RESORT_MS = 30_000;

/** A scalar Lambda UDF. A row that fails gives NULL; only what would pause a run fails the query. */
export async function handler(request: UdfRequest, invocation: Invocation): Promise<string> {
  const job = variable('ROWCALL_JOB');
  const run = `redshift-${request.query_id}`;
  const num_records = request.arguments.length;
  // Redshift takes the reply as a string that holds JSON.
  try {
    const context = contextFor(jobNamed(job), invocation, run);
    const answers = await answer(context, request, run, findJob(job)?.redshiftColumns ?? []);
    const errors = answers.flatMap((result) => result?.error?.kind ?? []);
    log(errors.length > 0 ? 'WARN' : 'INFO', 'redshift', { job, run, rows: num_records, errors: countsOf(errors) });
    return successReply(
      answers.map((result) => result?.value ?? null),
      context.warn,
    );
  } catch (error) {
    if (!(error instanceof InvalidInputError)) throw error;
    log('WARN', 'redshift: the query was failed', { job, run, rows: num_records });
    return JSON.stringify({ success: false, num_records, error_msg: error.message });
  }
}

/** Undefined for a null record. */
async function answer(
  context: Context,
  request: UdfRequest,
  run: string,
  names: string[],
): Promise<(RowResult | undefined)[]> {
  const { job } = context;
  const records = request.arguments.filter((record) => record !== null);
  if (records.some((record) => record.length !== names.length)) {
    throw new InvalidInputError(`${job.name} takes ${names.length} arguments: ${names.join(', ')}.`);
  }
  const rows = records.map((record): Row => Object.fromEntries(names.map((name, at) => [name, record[at] ?? null])));
  const source = `redshift:${request.request_id}`;

  // The function spends from the budget of the job's output.
  const runRequest = requestFor({ job: job.name, run, inputs: [] });
  const { id: outputId } = await openOutput(context, runRequest);
  await restoreSpend(context, runRequest.out, outputId);

  // There is no state machine to wait in, so the worker has no deadline, and is stopped when time runs out.
  const signal = AbortSignal.timeout((context.deadline as number) - context.clock.now() - LAST_RESORT_MS);
  const patient = { ...context, deadline: undefined, signal };
  const results = await withTask(patient, async (task) => {
    await task.check();
    const columns = names.map((name) => columnOf(name, 'text'));
    const batch = { rows, source, firstRow: 1, promptVersion: promptVersionOf(job, task.sent) };
    const reader = await bindRows(job, task, columns, { uri: source });
    return withWorker(patient, task, { run, outputId, workers: 1 }, async (worker) => {
      const { results } = await answerRows(worker, { ...batch, reader });
      if (!results.includes(undefined)) return results;
      const { reason } = worker.stop;
      const cause = reason?.status === 'paused' ? reason.cause : 'Time ran out: lower MAX_BATCH_ROWS.';
      throw new InvalidInputError(`${cause} Run the query again; the answers so far are not bought twice.`);
    });
  });
  let next = 0;
  return request.arguments.map((record) => (record === null ? undefined : results[next++]));
}

function countsOf(kinds: string[]): Record<string, number> {
  const counts: Record<string, number> = {};
  for (const kind of kinds) counts[kind] = (counts[kind] ?? 0) + 1;
  return counts;
}
