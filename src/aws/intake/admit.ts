import { randomUUID } from 'node:crypto';
import { type Arrival, arrivalsFile, type RunArrivals } from '../../steps/arrivals.ts';
import { type Versioned, writeDocument } from '../../stores/documents.ts';
import { joinUri } from '../../stores/uri.ts';
import { foldersOf, runIdFor } from '../execution.ts';
import { traceFile } from '../traces.ts';
import { type Cloud, waitingFolder, writeTrace } from './cloud.ts';
import { markOpen, msUntilTurn, type OpenRuns, QUIET_MS, updateOpenRuns } from './open-runs.ts';

export interface Waiting extends Versioned {
  arrival: Arrival;
}

/**
 * Gives an arrival a run of its own if it is the job's turn to start one, and otherwise leaves it for the next run to
 * gather. Repeating it starts nothing more. `at` is when it came, and must be the same each time.
 */
export async function admit(
  cloud: Cloud,
  job: string,
  arrival: Arrival,
  at: number,
): Promise<'started' | 'already started' | 'waiting'> {
  const { objects, bucket, clock } = cloud;
  const { id } = arrival;
  // Named so that a listing has the oldest first.
  const file = joinUri(waitingFolder(bucket, job), `${String(at).padStart(14, '0')}-${id}.json`);
  const isTaken = (await objects.stat(traceFile(bucket, job, id))) !== undefined;
  const { open, gatherer } = await updateOpenRuns(cloud, job, (runs) => {
    if (!isTaken && !runs.gatherer && msUntilTurn(runs, clock.now()) === 0) markOpen(runs, id, clock.now());
  });
  if (!isTaken && !Object.hasOwn(open, id)) {
    await writeDocument<Waiting>(objects, file, { format: 1, arrival });
    await ensureGatherer(cloud, job, id);
    return 'waiting';
  }

  const isNew =
    !isTaken &&
    (await (arrival.kind === 'results' ? startWith(cloud, job, id, [arrival]) : startAlone(cloud, job, arrival)));
  // An earlier try at this arrival may have been killed half-way. Remove the waiting file that it may have stored, and
  // start the gatherer that it may have appointed, since other arrivals wait for that.
  await objects.remove([file]);
  if (gatherer?.startedFor === id) await startGatherer(cloud, job, gatherer.execution);
  return isNew ? 'started' : 'already started';
}

export async function startAlone(cloud: Cloud, job: string, upload: Arrival): Promise<boolean> {
  const execution = { job, run: upload.id, inputs: [upload.uri] };
  const isNew = await cloud.start(execution);
  await writeTrace(cloud, execution, upload);
  return isNew;
}

/** Starts a run on exactly these arrivals. Its `gather` step finds their list stored, and takes no waiting ones. */
export async function startWith(cloud: Cloud, job: string, run: string, arrivals: Arrival[]): Promise<boolean> {
  const file = arrivalsFile(foldersOf(cloud.bucket, job).out, run);
  await writeDocument<RunArrivals>(cloud.objects, file, { format: 1, arrivals, waitedIn: [] });
  return startGatherer(cloud, job, run);
}

/**
 * Makes sure that the job has a gatherer: a run that will take the waiting arrivals. No arrival is missed, because it is
 * stored before this reads the job's `OpenRuns`, and a gatherer takes its name out of those before it looks for more.
 * `caller` must be the same if this is repeated after a crash, so that the repeat starts the gatherer it had appointed.
 */
export async function ensureGatherer(cloud: Cloud, job: string, caller: string): Promise<void> {
  const execution = runIdFor(job, randomUUID());
  const appointUnless = async (ended?: string): Promise<NonNullable<OpenRuns['gatherer']>> => {
    const { gatherer } = await updateOpenRuns(cloud, job, (runs) => {
      if (runs.gatherer && runs.gatherer.execution !== ended) return;
      runs.gatherer = { execution, seenAt: cloud.clock.now(), startedFor: caller };
    });
    return gatherer as NonNullable<OpenRuns['gatherer']>;
  };

  let gatherer = await appointUnless();
  const isQuiet = cloud.clock.now() - gatherer.seenAt > QUIET_MS;
  if (isQuiet && !(await cloud.isRunning(gatherer.execution))) gatherer = await appointUnless(gatherer.execution);
  if (gatherer.startedFor === caller) await startGatherer(cloud, job, gatherer.execution);
}

function startGatherer(cloud: Cloud, job: string, run: string): Promise<boolean> {
  return cloud.start({ job, run, inputs: [], gathered: true });
}
