import { randomBytes } from 'node:crypto';
import { InvalidInputError, messageOf } from '../../errors.ts';
import type { Job, JobDefinition } from '../../job/job.ts';
import { resolveJob } from '../../job/resolve.ts';
import { metadataFolder } from '../../output/layout.ts';
import type { Summary } from '../../output/summary.ts';
import { countRow } from '../../output/tally.ts';
import { toUri } from '../../stores/uri.ts';
import type { Context } from '../../worker/context.ts';
import { needsBatchStep } from '../batch/needed.ts';
import { finish } from '../finish/finish.ts';
import { batchProgressOf, type Progress, progressOf } from '../progress.ts';
import { checkFlags, checkLimit, type RunRequest } from '../request.ts';
import { split } from '../split/split.ts';
import { workChunks } from '../work/work.ts';
import { readChunkList, readPlan, removeWorkFiles, versionsFolder } from '../work-files.ts';
import { type LocalOptions, withLocalContext } from './context.ts';

const PROGRESS_EVERY_MS = 100;

export interface RunOptions extends LocalOptions {
  /** The keys of a job file, or the path of one. */
  job: JobDefinition | string;
  /** Files, folders, globs, and `s3://` objects or prefixes. */
  input: string | string[];
  /** A folder or an `s3://` prefix. */
  out: string;
  /** Take only the first rows. A full run later reuses their answers. */
  limit?: number;
  /** Call the rows that failed again, and keep the others. */
  retryFailed?: boolean;
  /** First remove what rowcall wrote to `out`. Recorded answers are still reused. */
  overwrite?: boolean;
  /** Call every row again, and replace the recorded answers. The same call resumes a refresh that has not finished. */
  refresh?: boolean;
  /** Called about ten times a second. */
  onProgress?: (progress: Progress) => void;
}

/**
 * Runs a job on this machine. It resolves when the run has finished, paused or been interrupted: see `status`.
 * It rejects with an `InvalidInputError`, before any call is made, if the job or the input is wrong.
 */
export async function run(options: RunOptions): Promise<Summary> {
  const { limit, retryFailed, overwrite } = options;
  const job = await jobFrom(options.job);
  const inputs = [options.input ?? []].flat();
  if (inputs.length === 0 || !options.out) throw new InvalidInputError('A run needs an input and an out folder.');
  checkLimit(limit);
  checkFlags(options);

  const out = toUri(options.out);
  const id = newRunId();
  const request = {
    id,
    inputs,
    out,
    work: metadataFolder(out, 'work'),
    limit,
    retryFailed,
    overwrite,
    refresh: options.refresh ? id : undefined,
    maxWorkers: 1,
  };
  return withLocalContext(job, { ...options, versionsFolder: versionsFolder(request) }, (context) =>
    runSteps(context, request, options.onProgress),
  );
}

export async function jobFrom(job: JobDefinition | string): Promise<Job> {
  return typeof job === 'string' ? (await import('../../job/load.ts')).readJobFile(job) : resolveJob(job);
}

/** Sorts by time, and is short enough to type. */
export function newRunId(): string {
  return `${new Date().toISOString().replace(/[-:]|\..*/g, '')}-${randomBytes(4).toString('hex')}`;
}

/** What the state machine does on AWS. */
export async function runSteps(
  context: Context,
  request: RunRequest,
  onProgress?: (progress: Progress) => void,
): Promise<Summary> {
  const { objects, clock } = context;
  let rowsRead = 0;
  let progress = (): Progress => progressOf('reading', rowsRead);
  let stopReporting = (): void => undefined;
  const report = (): void => {
    onProgress?.(progress());
    if (onProgress) stopReporting = clock.after(PROGRESS_EVERY_MS, report);
  };

  try {
    report();
    const { status } = await split({ ...context, onRead: (rows) => (rowsRead += rows) }, request);
    if (status === 'ready') {
      const [plan, pointers] = await Promise.all([readPlan(objects, request), readChunkList(objects, request)]);
      let goesOn = true;
      if (await needsBatchStep(context, request)) {
        const { fillLedger } = await import('./batch-loop.ts');
        goesOn = await fillLedger(context, request, (news) => {
          progress = () => batchProgressOf(plan, news);
        });
      }
      const tally = { ...plan.before };
      progress = () => progressOf('calling', plan.rows, tally);
      if (goesOn && pointers.length > 0)
        await workChunks(context, request, plan, pointers, { onResult: (result) => countRow(tally, result) });
      onProgress?.(progress());
    }
  } catch (error) {
    // The summary is a courtesy here; the first error is the one to report.
    if (!(error instanceof InvalidInputError)) await finish(context, request, messageOf(error)).catch(() => undefined);
    throw error;
  } finally {
    stopReporting();
  }

  const summary = await finish(context, request);
  await removeWorkFiles(objects, request, summary.status === 'finished');
  return summary;
}
