import { createHash } from 'node:crypto';
import type { RunRequest } from '../steps/request.ts';
import { FOLDERS } from './deployment.ts';

/** The state machine's whole input. */
export interface ExecutionInput {
  job: string;
  run: string;
  inputs: string[];
  /** The run's inputs are not `inputs`, but the arrivals that it gathers in its first step. */
  gathered?: true;
  limit?: number;
  retryFailed?: boolean;
  overwrite?: boolean;
  refresh?: boolean;
  /**
   * Set by a resume: the number of its execution, from 2. It becomes part of the request's id, so that the pause
   * recorded for an earlier execution does not stop this one.
   */
  attempt?: number;
  /** Cancels the run's pending batches and writes its summary, instead of working on it. */
  cancel?: true;
}

/** The errors with which an execution fails after writing the run's summary. */
export const PAUSED = 'Rowcall.Paused';
export const FAILED = 'Rowcall.Failed';

/** An execution's name may have 80 characters, of which the hash and a resume's number need the rest. */
const MAX_JOB_CHARACTERS = 48;

/**
 * The id of a run, which is also the name of its first execution. Step Functions refuses a name twice, so the same
 * `identity` cannot start two runs. `job` may be any text.
 */
export function runIdFor(job: string, ...identity: string[]): string {
  const name = job.replace(/[^\w-]/g, '_').slice(0, MAX_JOB_CHARACTERS);
  const hash = createHash('sha256').update(JSON.stringify([job, ...identity]));
  return `${name}-${hash.digest('hex').slice(0, 16)}`;
}

/** The first execution is named after the run, and those that resume or cancel it `<run>_2`, `<run>_3`. */
export function executionName(run: string, number = 1): string {
  return number === 1 ? run : `${run}_${number}`;
}

export function executionArn(stateMachineArn: string, name: string): string {
  return `${stateMachineArn.replace(':stateMachine:', ':execution:')}:${name}`;
}

export function foldersOf(bucket: string, job: string): Pick<RunRequest, 'out' | 'work'> {
  return { out: `s3://${bucket}/${FOLDERS.output}/${job}`, work: `s3://${bucket}/${FOLDERS.work}/${job}` };
}

export function requestOf(bucket: string, input: ExecutionInput): RunRequest {
  const { job, run, attempt, inputs, limit, retryFailed, overwrite } = input;
  const gathered = input.gathered && run;
  return {
    id: executionName(run, attempt),
    inputs,
    ...foldersOf(bucket, job),
    gathered,
    inbox: `s3://${bucket}/${FOLDERS.input}`,
    limit,
    retryFailed,
    overwrite,
    refresh: input.refresh ? run : undefined,
  };
}

/**
 * `submit` starts its own run, and marks its uploads with this metadata so that their events start no other.
 * The mark depends on the key, so a copy of such an object, which keeps the metadata, starts a run as usual.
 */
export function submitMark(key: string): Record<string, string> {
  return { 'rowcall-submitted': createHash('sha256').update(key).digest('hex') };
}

export function wasSubmitted(key: string, metadata: Record<string, string> | undefined): boolean {
  return Object.entries(submitMark(key)).every(([name, value]) => metadata?.[name] === value);
}
