import pMap from 'p-map';
import { checkBudget } from '../../budget/pricing.ts';
import { InvalidInputError, ObjectChangedError } from '../../errors.ts';
import { findSources } from '../../input/discover.ts';
import type { SourceFile } from '../../input/rows/source.ts';
import { placeholdersOf } from '../../job/template.ts';
import { promptVersionOf } from '../../tasks/key.ts';
import type { Task } from '../../tasks/task.ts';
import { type Context, withTask } from '../../worker/context.ts';
import { bindRows } from '../../worker/row-reader.ts';
import { checkDeltaOutput } from '../delta-output.ts';
import type { RunRequest } from '../request.ts';
import { type Basis, chooseVersion } from '../source-versions.ts';
import { chunkListFile } from '../work-files.ts';
import { findDeparted, removeDeparted } from './departed.ts';
import { type Prepared, writePlan } from './plan.ts';
import { openOutput, refuseNameClash, restoreSpend, settleSchema } from './prepare-output.ts';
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

  const { generation, id: outputId } = await openOutput(context, request);
  const basis = {
    generation: request.overwrite ? request.id : generation,
    promptVersion: promptVersionOf(job, task.sent),
  };
  const prepared = await prepareSources(context, task, request, basis, files);
  if (!prepared) return { status: 'more' };

  const changed = prepared.flatMap(({ intent, index }) => (index ? [{ ...intent, ...index }] : []));
  const result = { name: job.column, type: task.resultType };
  const departed = await findDeparted(context, request, files);
  await checkDeltaOutput(context, request, [...departed, ...changed.map(({ source }) => source)]);
  const { columns } = await settleSchema(context, request, result, changed);
  await removeDeparted(context, request, departed);
  await restoreSpend(context, request.out, outputId);
  const { workers } = await writePlan(context, task, request, prepared, {
    outputId,
    columns,
    result,
    departed,
    ...basis,
  });
  return { status: 'ready', chunkList: chunkListFile(request), workers };
}

/** Undefined when time ran out first. */
async function prepareSources(
  context: Context,
  task: Task,
  request: RunRequest,
  basis: Basis,
  files: SourceFile[],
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
  const prepare = async (file: SourceFile): Promise<Prepared[]> => {
    if (mustStop() || (rowsLeft !== undefined && rowsLeft <= 0)) return [];
    const { uri } = file.object;
    const intent = await chooseVersion(context, request, basis, file, rowsLeft);
    if (!intent.current) checked ??= task.check();
    await checked;
    const index = intent.current
      ? undefined
      : await splitSource(context, request, {
          ...intent,
          mustStop() {
            advanced = true;
            return mustStop();
          },
          async checkColumns(columns) {
            refuseNameClash({ name: job.column, type: task.resultType }, { uri, columns });
            await bindRows(job, task, columns, { uri });
          },
        });
    const rows = intent.current?.rows ?? index?.rowCounts.reduce((sum, count) => sum + count, 0) ?? 0;
    if (rowsLeft !== undefined) rowsLeft -= rows;
    return [{ intent, index, rows }];
  };

  // A limit counts rows from the first source on, so then they go one at a time.
  const concurrency = request.limit === undefined ? SOURCES_AT_ONCE : 1;
  let failure: { error: unknown } | undefined;
  const stopOnFailure = (error: unknown): [] => {
    failure ??= { error };
    stopped = true;
    return [];
  };
  const prepared = await pMap(files, (file) => prepare(file).catch(stopOnFailure), { concurrency });
  if (failure) throw failure.error;
  return stopped ? undefined : prepared.flat();
}
