import { FAILED, PAUSED } from '../src/aws/execution.ts';
import { endRun } from '../src/aws/intake/end-run.ts';
import type { Job } from '../src/job/job.ts';
import { resolveJob } from '../src/job/resolve.ts';
import { runFile } from '../src/output/layout.ts';
import type { Summary } from '../src/output/summary.ts';
import { addRunNote } from '../src/steps/run-note.ts';
import type { Context } from '../src/worker/context.ts';
import { bucket, contextFor, type Invocation, jobNamed, requestFor, stores } from './shared/context.ts';
import { findJob, settings } from './shared/deployed-jobs.ts';
import { cloudOf } from './shared/executions.ts';
import { logMetrics } from './shared/log.ts';
import type { Failure, State, StateEvent } from './shared/state.ts';

interface FinishEvent extends StateEvent {
  /** Absent in an execution that rowcall 0.1.0 began, whose definition invokes this step only once. */
  mayRepeat?: true;
}

/** The execution's output. With a `failure`, the execution fails instead. */
type Outcome = Pick<Summary, 'status' | 'rows' | 'ok' | 'error' | 'skipped'> & { summary: string; failure?: Failure };

/** Step Functions takes a cause of up to 32,768. */
const MAX_CAUSE_CHARACTERS = 8000;

export async function handler(event: FinishEvent, invocation: Invocation): Promise<Outcome | State> {
  const { execution } = event.state;
  const request = requestFor(execution);
  const context = contextFor(jobOrStandIn(execution.job), invocation, execution.run);
  const failure = await causeOf(event.state, context);
  const failedToCancel = execution.cancel && failure;
  if (execution.cancel) context.signal = AbortSignal.abort();
  // The summary will say only "interrupted", while a batch may still be running and billed.
  if (failedToCancel) await addRunNote(context, request, failure);

  const followers = settings.jobs.filter(({ follows }) => follows === execution.job).map(({ job }) => job.name);
  const cloud = cloudOf(event.stateMachineArn, { ...stores, bucket });
  const deadline = event.mayRepeat && context.deadline;
  const summary = await endRun(cloud, { ...context, deadline }, execution, { failure, followers });
  if (!summary) return { ...event.state, status: 'more' };
  const { status, rows, ok, error, skipped, cause = failure } = summary;
  if (settings.athenaDatabase && ok + error + skipped > 0) {
    const { updateAthenaTable } = await import('./athena.ts');
    await updateAthenaTable(context, request.out, settings.athenaDatabase, summary.run);
  }
  logSummary(summary);

  const outcome = { status, rows, ok, error, skipped, summary: runFile(request.out, summary.run, 'summary.json') };
  if (status !== 'paused' && status !== 'failed' && !failedToCancel) return outcome;
  const Cause = (cause ?? status).slice(0, MAX_CAUSE_CHARACTERS);
  return { ...outcome, failure: { Error: status === 'paused' ? PAUSED : FAILED, Cause } };
}

/** An upload under an unknown job leaves a summary too. */
function jobOrStandIn(name: string): Job {
  return findJob(name) ? jobNamed(name) : { ...resolveJob({ module: 'unknown' }), name };
}

/** What made the run fail, in words. A pause is no failure: `finish` finds its cause by itself. */
async function causeOf({ failure, stopKey }: State, { objects }: Context): Promise<string | undefined> {
  const ofWorker = await objects.get(`s3://${bucket}/${stopKey}`);
  const found: Failure | undefined = ofWorker ? JSON.parse(Buffer.from(ofWorker.bytes).toString()) : failure;
  if (!found || found.Error === PAUSED) return undefined;
  const { Error: name, Cause = '' } = found;
  if (name === FAILED) return Cause;
  try {
    // Lambda wraps a function's error in JSON.
    return `${name}: ${JSON.parse(Cause).errorMessage ?? Cause}`;
  } catch {
    return `${name}: ${Cause}`;
  }
}

/** A summary includes the run's earlier executions, so its figures are counted once, at the end. */
function logSummary(summary: Summary): void {
  const { job, run, status } = summary;
  const finished = {
    RunsFinished: 1,
    RowsOk: summary.ok,
    RowsError: summary.error,
    RowsSkipped: summary.skipped,
    RowsCached: summary.cached,
    Calls: summary.calls,
    CostUsd: summary.cost_usd,
    DriftFlags: summary.drift?.length,
  };
  const metrics = { finished, paused: { RunsPaused: 1 }, failed: { RunsFailed: 1 }, interrupted: {} };
  logMetrics('finish', { job, run, status }, metrics[status]);
}
