import pMap from 'p-map';
import { checkBudget } from '../../budget/pricing.ts';
import { InvalidInputError, ObjectChangedError } from '../../errors.ts';
import { findSources } from '../../input/discover.ts';
import { placeholdersOf } from '../../job/template.ts';
import { type Flags, hasFailures, type JobState } from '../../output/versions.ts';
import type { Task } from '../../tasks/task.ts';
import { type Context, withTask } from '../../worker/context.ts';
import { bindRows } from '../../worker/row-reader.ts';
import { checkDeltaOutput } from '../delta-output.ts';
import { rememberOrigin } from '../origin.ts';
import type { RunRequest } from '../request.ts';
import { chunkListFile } from '../work-files.ts';
import { findDeparted, removeDeparted } from './departed.ts';
import { identifySources, type Source } from './identify.ts';
import { versionInOutput } from './job-version.ts';
import { type Prepared, writePlan } from './plan.ts';
import { openOutput, refuseNameClash, restoreSpend, settleSchema } from './prepare-output.ts';
import { type Choice, chooseVersion } from './register.ts';
import { splitSource } from './split-source.ts';

export type SplitResult = { status: 'more' } | { status: 'ready'; chunkList: string; workers: number };

const TRIES_ON_A_CHANGING_FILE = 3;
const SOURCES_AT_ONCE = 4;

/**
 * Reads every source that needs work, once, into chunks, and writes the list of them. Whatever is wrong with the job,
 * the input or the output is refused here, before any money is spent. Repeating it is harmless.
 */
export function split(context: Context, request: RunRequest): Promise<SplitResult> {
  return withTask(context, async (task) => {
    for (let tries = 1; ; tries++) {
      try {
        return await splitOnce(context, task, request);
      } catch (error) {
        if (!(error instanceof ObjectChangedError)) throw error;
        if (tries === TRIES_ON_A_CHANGING_FILE)
          throw new InvalidInputError(`${error.message} Run again once it is complete.`);
      }
    }
  });
}

async function splitOnce(context: Context, task: Task, request: RunRequest): Promise<SplitResult> {
  const { job, objects } = context;
  const files = await findSources(objects, request.inputs, request.out);
  if (!job.module && placeholdersOf(job).length === 0) {
    context.warn('The job names no column, so every row makes the same request. Insert a cell with {{column}}.');
  }
  await checkBudget(context, task);
  if (job.mode === 'batch') await (await import('../../batch/open.ts')).openBatches(context, task);

  const manifest = await openOutput(context, request);
  const jobVersion = await versionInOutput(context, task, request.out, manifest);
  const identified = await identifySources(context, request.out, files);
  // `--overwrite` empties the output only once nothing can be refused any more. Until then its records are ignored.
  const willEmpty = request.overwrite && manifest.generation !== request.id;
  const sources = identified.sources.map((source) => (willEmpty ? { ...source, record: undefined } : source));
  const flags = {
    generation: request.overwrite ? request.id : manifest.generation,
    retryFailed: request.retryFailed,
    hasFailures: sources.some(({ record }) => record && hasFailures(record)),
  };
  const jobState = { promptVersion: jobVersion.promptVersion, column: job.column };
  const prepared = await prepareSources(context, task, request, sources, jobState, flags);
  if (!prepared) return { status: 'more' };

  const changed = prepared.flatMap(({ choice, index }) =>
    index ? [{ ...index, source: choice.source.name, completesSample: completesSample(choice) }] : [],
  );
  const departed = willEmpty
    ? []
    : [...new Set([...identified.displaced, ...(await findDeparted(context, request, sources))])];
  await checkDeltaOutput(context, request, [...departed, ...changed.map(({ source }) => source)]);
  const wanted = { name: job.column, type: task.resultType };
  const { columns, results } = await settleSchema(context, request, wanted, changed);
  const result = results.find(({ name }) => name === job.column) ?? wanted;
  await removeDeparted(context, request, departed);
  await restoreSpend(context, request.out, manifest.id);
  const settled = { outputId: manifest.id, columns, result, departed, ...jobVersion };
  const { workers } = await writePlan(context, task, request, prepared, settled);
  return { status: 'ready', chunkList: chunkListFile(request), workers };
}

/** Whether the source follows a run with `--limit`, whose rows may not have shown the columns' full types. */
function completesSample({ decision: { live, pending } }: Choice): boolean {
  return (
    live?.limit !== undefined &&
    live.fingerprint === pending?.fingerprint &&
    live.promptVersion === pending.promptVersion
  );
}

/** Undefined when time ran out first. */
async function prepareSources(
  context: Context,
  task: Task,
  request: RunRequest,
  sources: Source[],
  jobState: JobState,
  flags: Flags,
): Promise<Prepared[] | undefined> {
  const { job, clock, deadline, signal } = context;
  const left = (deadline ?? Infinity) - clock.now();
  const stopAt = deadline === undefined ? Infinity : deadline - Math.min(180_000, left / 2);
  // Each invocation writes at least one chunk, or a short deadline would never get anywhere.
  let advanced = false;
  let stopped = false;
  const mustStop = (): boolean => {
    stopped ||= signal?.aborted === true || (advanced && clock.now() >= stopAt);
    return stopped;
  };

  let checked: Promise<void> | undefined;
  let rowsLeft = request.limit;
  const prepare = async (source: Source): Promise<Prepared[]> => {
    if (mustStop() || (rowsLeft !== undefined && rowsLeft <= 0)) return [];
    const { file, place } = source;
    const { uri } = file.object;
    const choice = await chooseVersion(context, request, source, jobState, { ...flags, limit: rowsLeft });
    const { live, pending } = choice.decision;
    if (pending) checked ??= task.check();
    await checked;
    if (place.origin) await rememberOrigin(context, file, place.origin);
    const index =
      pending &&
      (await splitSource(context, request, {
        file,
        place,
        task,
        source: source.name,
        version: pending.id,
        limit: pending.limit,
        mustStop() {
          advanced = true;
          return mustStop();
        },
        async checkColumns(columns) {
          refuseNameClash({ name: job.column, type: task.resultType }, { uri, columns });
          await bindRows(job, task, columns, { uri });
        },
      }));
    const rows = index?.rowCounts.reduce((sum, count) => sum + count, 0) ?? live?.rows ?? 0;
    if (rowsLeft !== undefined) rowsLeft -= rows;
    return [{ choice, index, rows }];
  };

  // A limit counts rows from the first source on, so then they go one at a time.
  const concurrency = request.limit === undefined ? SOURCES_AT_ONCE : 1;
  let failure: { error: unknown } | undefined;
  const stopOnFailure = (error: unknown): [] => {
    failure ??= { error };
    stopped = true;
    return [];
  };
  const prepared = await pMap(sources, (source) => prepare(source).catch(stopOnFailure), { concurrency });
  if (failure) throw failure.error;
  return stopped ? undefined : prepared.flat();
}
