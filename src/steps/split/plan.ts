import pMap from 'p-map';
import type { SourceRecord, SourceVersion } from '../../output/manifest.ts';
import { addTally, emptyTally, reusedTally, type Tally } from '../../output/tally.ts';
import { DEFAULT_MAX_WORKERS, workersFor } from '../../quota/fleet.ts';
import { bucketName, expectedRates, type Pace } from '../../quota/pace.ts';
import { readDocument, writeDocument } from '../../stores/documents.ts';
import { readNote } from '../../stores/notes.ts';
import type { ObjectStore } from '../../stores/object-store.ts';
import type { Task } from '../../tasks/task.ts';
import type { Context } from '../../worker/context.ts';
import { outlineOf } from '../changed-job.ts';
import { targetFile } from '../open-chunk.ts';
import type { ChunkPointer, RunRequest } from '../request.ts';
import {
  type ChunkIndex,
  chunkListFile,
  forEachChunk,
  type Plan,
  type PlannedSources,
  planFile,
  type Receipt,
  receiptFile,
  sourcesFile,
} from '../work-files.ts';
import { type Choice, registerVersion } from './register.ts';

/** A source that is ready for the run. One that is current has no index. */
export interface Prepared {
  choice: Choice;
  index: ChunkIndex | undefined;
  rows: number;
}

/** Registers the sources' versions, and writes the plan and the list of chunks that are left to do. */
export async function writePlan(
  context: Context,
  task: Task,
  request: RunRequest,
  prepared: Prepared[],
  {
    outputId,
    promptVersion,
    usesOldKeys,
    columns,
    result,
    departed,
  }: Pick<Plan, 'outputId' | 'promptVersion' | 'usesOldKeys' | 'columns' | 'result'> & Pick<PlannedSources, 'departed'>,
): Promise<Plan> {
  const { job, objects, quota, clock } = context;
  const proposed = unfinishedRun(prepared) ?? { run: request.id, startedAt: clock.now() };
  const register = async ({ choice, index, rows }: Prepared): Promise<SourceRecord> =>
    registerVersion(context, request, choice, { ...proposed, rows, chunks: index?.rowCounts.length ?? 0 });
  const records = await pMap(prepared, register, { concurrency: 16 });
  // A twin that started at the same moment may have registered first, and then both are one run.
  const { run, startedAt } = records.find(({ pending }) => pending)?.pending ?? proposed;

  const before = emptyTally();
  const sources: PlannedSources['sources'] = [];
  let pointers: ChunkPointer[] = [];
  let rows = 0;
  for (const [position, { live, pending }] of records.entries()) {
    const { choice, index } = prepared[position] as Prepared;
    const source = choice.source.name;
    const version = (pending ?? live) as SourceVersion;
    sources.push({ source, version: version.id });
    rows += version.rows;
    if (pending && index)
      pointers = pointers.concat(await chunksLeft(objects, request, source, pending, index, before));
    else if (live?.tally) addTally(before, live.run === run ? live.tally : reusedTally(live.tally));
  }

  const bucket = bucketName(job, task);
  const rates = expectedRates(job.limits, await readNote<Pace>(quota, bucket));
  const seats = workersFor(job, rates, request.maxWorkers ?? DEFAULT_MAX_WORKERS);
  // Never 0, which a map would take for 10,000.
  const workers = Math.max(1, Math.min(seats, pointers.length));
  const plan: Plan = {
    format: 1,
    run,
    startedAt,
    outputId,
    promptVersion,
    job: outlineOf(job, task.sent, outputId),
    usesOldKeys,
    tableFormat: job.format,
    columns,
    result,
    bucket,
    workers,
    seats,
    rows,
    before,
  };

  await Promise.all([
    objects.put(chunkListFile(request), JSON.stringify(pointers)),
    writeDocument<PlannedSources>(objects, sourcesFile(request), { format: 1, sources, departed }),
  ]);
  await writeDocument(objects, planFile(request), plan);
  return plan;
}

function unfinishedRun(prepared: Prepared[]): Pick<Plan, 'run' | 'startedAt'> | undefined {
  const [pending] = prepared.flatMap(({ choice: { decision } }) =>
    decision.action === 'resume' ? decision.pending : [],
  );
  return pending && { run: pending.run, startedAt: pending.startedAt };
}

/** Adds the chunks that are finished to `before`, and returns the others. */
async function chunksLeft(
  objects: ObjectStore,
  request: RunRequest,
  source: string,
  version: SourceVersion,
  { rowCounts }: ChunkIndex,
  before: Tally,
): Promise<ChunkPointer[]> {
  const finished =
    version.run === request.id
      ? []
      : await forEachChunk({ source, version: version.id }, version.chunks, async (part) => {
          const receipt = await readDocument<Receipt>(objects, receiptFile(request, part));
          return receipt?.stats && (await objects.stat(targetFile(request.out, part, version)))
            ? receipt.tally
            : undefined;
        });

  let nextRow = 1;
  return rowCounts.flatMap((rowCount, chunk) => {
    const firstRow = nextRow;
    nextRow += rowCount;
    const tally = finished[chunk];
    if (tally) addTally(before, tally);
    return tally ? [] : [{ source, version: version.id, chunk, firstRow }];
  });
}
