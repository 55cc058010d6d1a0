import type { Arrival } from '../../steps/arrivals.ts';
import type { QuotaContext } from '../../stores/notes.ts';
import type { ObjectStore, PutCondition } from '../../stores/object-store.ts';
import { joinUri } from '../../stores/uri.ts';
import { type ExecutionInput, foldersOf } from '../execution.ts';
import { type Trace, traceFile } from '../traces.ts';

/** The parts of AWS that turn arrivals into runs: the bucket, the quota store and the state machine. */
export interface Cloud extends QuotaContext {
  bucket: string;
  objects: ObjectStore;
  /** Starts a run. False if one with its id has been started before. */
  start(input: ExecutionInput): Promise<boolean>;
  isRunning(execution: string): Promise<boolean>;
}

/** Records which run took an arrival, so that `rowcall aws status` can find the run and no other takes the arrival. */
export async function writeTrace(
  { objects, bucket }: Cloud,
  { job, run }: Pick<ExecutionInput, 'job' | 'run'>,
  { id, uri }: Arrival,
  condition?: PutCondition,
): Promise<void> {
  await objects.put(traceFile(bucket, job, id), JSON.stringify({ format: 1, uri, run } satisfies Trace), condition);
}

/** Holds a file for each arrival that no run has taken yet. */
export function waitingFolder(bucket: string, job: string): string {
  return joinUri(foldersOf(bucket, job).work, 'waiting');
}
