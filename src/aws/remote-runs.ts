import { randomUUID } from 'node:crypto';
import { systemClock } from '../clock.ts';
import { InvalidInputError } from '../errors.ts';
import type { FileUse } from '../job/template.ts';
import { manifestFile, runFile } from '../output/layout.ts';
import type { Manifest } from '../output/manifest.ts';
import type { Summary } from '../output/summary.ts';
import { type Progress, type ReceiptCache, readProgress } from '../steps/progress.ts';
import type { RunRequest } from '../steps/request.ts';
import { pauseRun, readRunNote } from '../steps/run-note.ts';
import { type Plan, planFile } from '../steps/work-files.ts';
import { DynamoQuotaStore } from '../stores/aws/dynamodb-quota-store.ts';
import { readDocument } from '../stores/documents.ts';
import { RoutedStore } from '../stores/local/routed.ts';
import { type Deployment, FOLDERS } from './deployment.ts';
import { type ExecutionInput, FAILED, PAUSED, requestOf, runIdFor } from './execution.ts';
import { type Execution, Executions } from './executions.ts';
import { runOfUpload } from './find-upload.ts';

type RunStatus = 'running' | Summary['status'];

const CANCELLED = 'It was cancelled with rowcall aws cancel.';

/** Starts, watches, resumes and cancels the runs of a deployment. A run is handled by its latest execution. */
export class RemoteRuns {
  readonly objects = new RoutedStore();
  readonly executions: Executions;
  readonly #deployment: Deployment;
  readonly #receipts: ReceiptCache = new Map();

  constructor(deployment: Deployment) {
    this.#deployment = deployment;
    this.executions = new Executions(deployment.stateMachineArn);
  }

  /** The job of that name, or the only one. */
  chooseJob(name: string | undefined): string {
    const { jobs } = this.#deployment;
    const job = name ?? (jobs.length === 1 ? jobs[0] : undefined);
    if (job !== undefined && jobs.includes(job)) return job;
    const problem = name === undefined ? 'Several jobs are deployed' : `No job named "${name}" is deployed`;
    throw new InvalidInputError(`${problem}. Give --job one of: ${jobs.join(', ')}.`);
  }

  /** The latest execution of a run. `name` is the run's id, or the id or the `s3://` URI of an upload that it took. */
  async find(name: string): Promise<Execution> {
    return this.executions.find((await runOfUpload(this, this.#deployment, name)) ?? name);
  }

  fileUseOf(job: string): FileUse | undefined {
    return new Map(Object.entries(this.#deployment.fileUses ?? {})).get(job);
  }

  inputFolder(job: string): string {
    return `s3://${this.#deployment.bucket}/${FOLDERS.input}/${job}`;
  }

  requestOf({ input }: Execution): RunRequest {
    return requestOf(this.#deployment.bucket, input);
  }

  start(input: Omit<ExecutionInput, 'run'>): Promise<Execution> {
    return this.executions.start({ ...input, run: runIdFor(input.job, randomUUID()) });
  }

  /** Starts a new execution, which finds what is left to do. Unlike a redrive, that works after 14 days and after a redeploy. */
  async resume(ended: Execution): Promise<Execution> {
    const { cancel, overwrite, ...input } = ended.input;
    const manifest = await readDocument<Manifest>(this.objects, manifestFile(this.requestOf(ended).out));
    // Emptying the output a second time would remove what this run, and any since, has written.
    const hasOverwritten = manifest?.generation.startsWith(input.run);
    const attempt = ended.number + 1;
    return this.executions.start({ ...input, attempt, ...(overwrite && !hasOverwritten && { overwrite }) }, attempt);
  }

  /**
   * Stops the run, and returns a new execution that cancels its batches and writes its summary. That work is done on
   * AWS because only the functions can read the API key.
   */
  async cancel(execution: Execution): Promise<Execution> {
    if (execution.status === 'RUNNING') {
      if (execution.input.cancel) return execution;
      await this.executions.stop(execution, CANCELLED);
    }
    // The end of an execution does not stop its functions, which would go on calling until their chunks end.
    const quota = new DynamoQuotaStore(this.#deployment);
    await pauseRun({ quota, clock: systemClock, random: Math.random }, this.requestOf(execution), CANCELLED);
    return this.executions.start({ ...execution.input, cancel: true }, execution.number + 1);
  }

  /** What the execution has had to say so far. */
  async notes(execution: Execution): Promise<string[]> {
    return (await readRunNote(new DynamoQuotaStore(this.#deployment), this.requestOf(execution))).notes ?? [];
  }

  progress(execution: Execution): Promise<Progress> {
    return readProgress(this.objects, this.requestOf(execution), this.#receipts);
  }

  /** Undefined while the execution runs, and if it ended before it could write one. */
  async summary(execution: Execution): Promise<Summary | undefined> {
    if (execution.status !== 'SUCCEEDED' && execution.error !== PAUSED && execution.error !== FAILED) return undefined;
    const request = this.requestOf(execution);
    // A run that continues an unfinished one keeps that one's id, and its plan says so. The plan may have expired.
    const plan = await readDocument<Plan>(this.objects, planFile(request));
    const read = (run: string): Promise<Summary | undefined> =>
      readDocument<Summary>(this.objects, runFile(request.out, run, 'summary.json'));
    return (await read(plan?.run ?? request.id)) ?? (await read(execution.input.run));
  }
}

export function statusOf({ status, error, input }: Execution): RunStatus {
  if (status === 'RUNNING') return 'running';
  if (status === 'SUCCEEDED') return input.cancel ? 'interrupted' : 'finished';
  if (status === 'ABORTED') return 'interrupted';
  return error === PAUSED ? 'paused' : 'failed';
}
