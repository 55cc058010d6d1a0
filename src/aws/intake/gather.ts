import pMap from 'p-map';
import { type Arrival, arrivalsFile, type RunArrivals } from '../../steps/arrivals.ts';
import type { StepResult } from '../../steps/request.ts';
import { readDocument, updateDocument } from '../../stores/documents.ts';
import { type ExecutionInput, requestOf } from '../execution.ts';
import { ensureGatherer, type Waiting } from './admit.ts';
import { type Cloud, waitingFolder, writeTrace } from './cloud.ts';
import { dropEnded, markOpen, msUntilTurn, updateOpenRuns } from './open-runs.ts';

/** One page of a listing. More would only delay the run's first call, and its summary. */
const MAX_FILES = 1000;
const AT_ONCE = { concurrency: 32 };

/**
 * The first step of a gathered run. It waits for the job's turn, takes the oldest waiting arrivals, and leaves the rest
 * to a new run. `waits` counts how often it has returned `wait`. Repeating it is harmless.
 */
export async function gather(cloud: Cloud, execution: ExecutionInput, waits: number): Promise<StepResult> {
  const { objects, bucket, clock } = cloud;
  const { job, run } = execution;
  const { id, out } = requestOf(bucket, execution);
  const file = arrivalsFile(out, run);

  let taken = await readDocument<RunArrivals>(objects, file);
  if (!taken) {
    const known = await updateOpenRuns(cloud, job, ({ gatherer }) => {
      if (waits > 0 && gatherer?.execution === id) gatherer.seenAt = clock.now();
    });
    const ms = msUntilTurn(await dropEnded(cloud, job, known), clock.now());
    // The turn comes sooner if an open run ends, so a long wait is taken in pieces.
    if (ms > 0) return { status: 'wait', seconds: Math.min(Math.ceil(ms / 1000), 5 * (waits + 1), 60) };
    taken = await updateDocument<RunArrivals>(objects, file, (stored) => stored ?? oldestWaiting(cloud, job));
  }

  // A resume writes only the traces that are missing, since an upload may have been handed to another run meanwhile.
  const condition = execution.attempt === undefined ? undefined : { absent: true as const };
  await pMap(taken.arrivals, (arrival) => writeTrace(cloud, execution, arrival, condition), AT_ONCE);
  await objects.remove(taken.waitedIn);
  await updateOpenRuns(cloud, job, (runs) => {
    markOpen(runs, id, clock.now());
    if (runs.gatherer?.execution === id) runs.gatherer = undefined;
  });
  await gatherRest(cloud, job, id);
  return { status: 'done' };
}

/** Has a run gather the arrivals that are still waiting, if there are any. */
export async function gatherRest(cloud: Cloud, job: string, caller: string): Promise<void> {
  if ((await listWaiting(cloud, job, 1)).length > 0) await ensureGatherer(cloud, job, `after ${caller}`);
}

async function oldestWaiting(cloud: Cloud, job: string): Promise<RunArrivals> {
  const files = await listWaiting(cloud, job, MAX_FILES);
  const waiting = await pMap(files, (file) => readDocument<Waiting>(cloud.objects, file), AT_ONCE);
  const taken: RunArrivals = { format: 1, arrivals: [], waitedIn: [] };
  let inputs = 0;
  for (const [position, file] of files.entries()) {
    const arrival: Arrival | undefined = waiting[position]?.arrival;
    if (!arrival || arrival.kind !== (taken.arrivals[0] ?? arrival).kind || inputs >= MAX_FILES) continue;
    inputs += arrival.changes?.added.length ?? 1;
    taken.arrivals.push(arrival);
    taken.waitedIn.push(file);
  }
  return taken;
}

async function listWaiting({ objects, bucket }: Cloud, job: string, most: number): Promise<string[]> {
  const files: string[] = [];
  for await (const { uri } of objects.list(waitingFolder(bucket, job))) if (files.push(uri) === most) break;
  return files;
}
