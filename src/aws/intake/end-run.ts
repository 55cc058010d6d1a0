import pMap from 'p-map';
import { partFile, sourceName } from '../../output/layout.ts';
import type { Summary } from '../../output/summary.ts';
import { type Arrival, readArrivals, setCaughtUp } from '../../steps/arrivals.ts';
import { removeChunks } from '../../steps/finish/clean-up.ts';
import { type EndedRun, finishInTime } from '../../steps/finish/finish.ts';
import { type PlannedSources, partsOf } from '../../steps/work-files.ts';
import type { Context } from '../../worker/context.ts';
import { type ExecutionInput, foldersOf, requestOf, runIdFor } from '../execution.ts';
import { admit, startAlone, startWith } from './admit.ts';
import type { Cloud } from './cloud.ts';
import { gatherRest } from './gather.ts';
import { QUIET_MS, updateOpenRuns } from './open-runs.ts';

/**
 * The last step of a deployed run: it writes the summary, starts the runs that follow from it, and removes its chunks.
 * `followers` names the jobs that follow its job. Undefined if it has to be called again. Repeating it is harmless.
 */
export async function endRun(
  cloud: Cloud,
  context: Context,
  execution: ExecutionInput,
  { failure, followers }: { failure: string | undefined; followers: string[] },
): Promise<Summary | undefined> {
  const request = requestOf(cloud.bucket, execution);
  const ended = await finishInTime(context, request, failure);
  if (!ended) return undefined;
  const isFinished = ended.summary.status === 'finished';
  if (!isFinished) await setCaughtUp(cloud, request.out, undefined);
  if (execution.gathered && !execution.cancel) await rerunUploads(cloud, execution, ended);
  for (const follower of followers) await tellFollower(cloud, execution, ended, follower, context.job.format);
  await leaveOpenRuns(cloud, execution.job, request.id);
  if (isFinished) await removeChunks(context, request, ended);
  return ended.summary;
}

async function leaveOpenRuns(cloud: Cloud, job: string, id: string): Promise<void> {
  const { gatherer } = await updateOpenRuns(cloud, job, (runs) => {
    delete runs.open[id];
    // This run was the gatherer, and failed or was cancelled before it had gathered. Starting a successor from here
    // could fail in a loop. With `seenAt` at 0, the next upload or the next run that ends checks on it and replaces it.
    if (runs.gatherer?.execution === id) runs.gatherer.seenAt = 0;
  });
  const mayHaveEnded = gatherer && gatherer.execution !== id && cloud.clock.now() - gatherer.seenAt > QUIET_MS;
  if (mayHaveEnded) await gatherRest(cloud, job, id);
}

function isPausedForErrors({ status, cause = '' }: Summary): boolean {
  return status === 'paused' && cause.includes('maxErrorRate');
}

/** Keeps a bad file from holding up the uploads that were gathered with it. */
async function rerunUploads(
  cloud: Cloud,
  execution: ExecutionInput,
  { summary, planned, totals }: EndedRun,
): Promise<void> {
  const { job } = execution;
  const request = requestOf(cloud.bucket, execution);
  const setAside = new Set(planned?.setAside);
  const hasTooManyErrors = isPausedForErrors(summary);
  if (!planned || (setAside.size === 0 && !hasTooManyErrors)) return;
  const uploads = (await readArrivals(cloud.objects, request)).filter(({ kind }) => kind !== 'results');

  const bad = uploads.filter(({ uri }) => setAside.has(uri));
  await pMap(bad, (upload) => startAlone(cloud, job, upload), { concurrency: 4 });

  // The files whose rows fail stay with the paused run, and the other unfinished ones go on in a new one.
  const failing = new Set(totals.failing);
  const heldUp = new Set(totals.unfinished.flatMap((at) => (failing.has(at) ? [] : planned.sources[at]?.source)));
  const others = uploads.filter(({ uri }) => heldUp.has(sourceName(request.out, uri)));
  if (hasTooManyErrors && others.length > 0 && others.length < uploads.length) {
    await startWith(cloud, job, runIdFor(job, 'rest', request.id), others);
  }
}

async function tellFollower(
  cloud: Cloud,
  execution: ExecutionInput,
  { summary, planned, totals }: EndedRun,
  follower: string,
  format: Context['job']['format'],
): Promise<void> {
  if (!planned) return;
  if (summary.status !== 'finished') {
    await setCaughtUp(cloud, foldersOf(cloud.bucket, follower).out, undefined);
    // The uploads that were gathered with a bad file, and are whole, must not wait for it to be mended.
    const hasWholeUploads = execution.gathered && totals.unfinished.length < planned.sources.length;
    if (!hasWholeUploads || !isPausedForErrors(summary)) return;
  }
  const { id, out } = requestOf(cloud.bucket, execution);
  // Only its log says which parts a Delta table has, so its follower gets no list of changes and reads it all.
  const knowsChanges = summary.status === 'finished' && planned.isSelfContained && format === 'parquet';
  const changes = knowsChanges ? changedParts(out, planned) : undefined;
  if (summary.rows === 0 && !changes?.removed.length) return;
  const arrival: Arrival = { id: runIdFor(follower, id), kind: 'results', uri: `${out}/`, changes };
  await admit(cloud, follower, arrival, Date.parse(summary.started_at));
}

function changedParts(out: string, { sources }: PlannedSources): Arrival['changes'] {
  const urisOf = (source: string, { version, chunks = 0 }: { version: string; chunks?: number }): string[] =>
    partsOf({ source, version }, chunks).map((part) => partFile(out, part));
  return {
    added: sources.flatMap((planned) => urisOf(planned.source, planned)),
    removed: sources.flatMap(({ source, replaces }) => (replaces ? urisOf(source, replaces) : [])),
  };
}
