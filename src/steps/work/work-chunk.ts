import { partFile, partialFile, sourceFile, stagedFile, stagedPartialFile } from '../../output/layout.ts';
import type { SourceRecord } from '../../output/manifest.ts';
import { toColumns } from '../../output/result-columns.ts';
import { countRow, emptyTally, type Tally } from '../../output/tally.ts';
import { writePart } from '../../parquet/index.ts';
import { chunkStats } from '../../stats/stats.ts';
import { readDocument, updateDocument, writeDocument } from '../../stores/documents.ts';
import type { RowResult } from '../../table/row-result.ts';
import { type Answers, answerRows, type RowBatch } from '../../worker/answer-rows.ts';
import type { Context } from '../../worker/context.ts';
import type { Worker } from '../../worker/worker.ts';
import { type OpenChunk, openPointer, readResults, targetFile } from '../open-chunk.ts';
import type { ChunkPointer, RunRequest } from '../request.ts';
import { type Carry, type Plan, type Receipt, receiptFile } from '../work-files.ts';
import { earlierSpend, isNothing, withBills, withDroppedRows } from './spend-without-rows.ts';

export interface ChunkJob extends Pick<RowBatch, 'onUnderWay' | 'onResult'> {
  context: Context;
  worker: Worker;
  request: RunRequest;
  plan: Plan;
  pointer: ChunkPointer;
}

/** Answers a chunk's rows and writes its part. False when the worker stopped first; what it had is saved. */
export async function workChunk(job: ChunkJob): Promise<boolean> {
  const { context, worker, request, plan, pointer, onResult } = job;
  const opened = await openPointer(context, worker.endpoint.task, request, plan, pointer);
  if (!opened) {
    await removeIfReplaced(job);
    return true;
  }

  // A worker that was killed between the part and its receipt leaves only the receipt to write.
  const written = await readResults(context.objects, targetFile(request.out, pointer, opened.version), plan);
  if (written) {
    for (const result of written) onResult?.(asSeenBy(plan.run, result));
    await saveReceipt(job, opened, written);
    return true;
  }

  const earlier = await readDocument<Receipt>(context.objects, receiptFile(request, pointer));
  const carry = earlier?.carry?.request === request.id ? earlier.carry : undefined;
  const known = opened.batch.known ?? [];
  for (const result of carry?.errors ?? []) known[result.meta.row - pointer.firstRow] = result;
  const { health, backlog } = worker.endpoint;
  if (carry) health.restore(carry.health ?? { failingSince: carry.throttledSince });
  if (context.deadline !== undefined) backlog.hasRowsElsewhere = plan.rows > opened.chunk.rowCount;

  const answers = await answerRows(worker, {
    ...opened.batch,
    known,
    failures: carry?.failures,
    onUnderWay: job.onUnderWay,
    onResult: onResult && ((result) => onResult(asSeenBy(plan.run, result))),
  });
  answers.unrecorded.push(...(carry?.errors ?? []).map(({ meta }) => meta.row - pointer.firstRow));

  // What paused the run may have caused these errors too, so the chunk stays unfinished and a resume tries them again.
  const doubtful = worker.stop.reason?.status === 'paused' && answers.unrecorded.length > 0;
  if (doubtful || answers.results.includes(undefined)) {
    await saveUnfinished(job, opened, answers, earlier);
    return false;
  }
  await savePart(job, opened, answers.results as RowResult[], earlierSpend(earlier, plan.run));
  return true;
}

async function savePart(job: ChunkJob, opened: OpenChunk, results: RowResult[], spend: Tally): Promise<void> {
  const { context, request, plan, pointer } = job;
  const target = targetFile(request.out, pointer, opened.version);
  const bytes = await writePart(opened.chunk, plan.columns, toColumns(plan.result, results));
  // First, so that no reader meets a row twice.
  await context.objects.remove([partialOf(job, opened)]);
  const won = await context.objects.put(target, bytes, { absent: true });
  await saveReceipt(
    job,
    opened,
    won ? results : ((await readResults(context.objects, target, plan)) ?? results),
    spend,
  );
}

async function saveReceipt(
  job: ChunkJob,
  { chunk, batch }: OpenChunk,
  written: RowResult[],
  spend = emptyTally(),
): Promise<void> {
  const { context, request, plan, pointer } = job;
  if (await removeIfReplaced(job)) return;
  const results = written.map((result) => asSeenBy(plan.run, result));
  const sampled = batch.reader.columns.length > 0 ? batch.reader.columns : undefined;
  const stats = await chunkStats(context.job, plan.result.type, results, (indexes) => chunk.rows(sampled, indexes));
  await writeDocument<Receipt>(context.objects, receiptFile(request, pointer), {
    format: 1,
    tally: tallyOf(results, spend),
    stats,
  });
}

async function saveUnfinished(
  job: ChunkJob,
  opened: OpenChunk,
  answers: Answers,
  earlier: Receipt | undefined,
): Promise<void> {
  const { context, worker, request, plan, pointer } = job;
  const { objects } = context;
  // Errors are shown too. A resume takes nothing from a partial file, so it still tries again those that cost nothing.
  const positions = [...answers.results.keys()].filter((index) => answers.results[index]);
  const results = positions.map((index) => answers.results[index] as RowResult);
  const spend = withBills(earlierSpend(earlier, plan.run), answers.unfinishedBills);
  const tally = tallyOf(
    results.map((result) => asSeenBy(plan.run, result)),
    spend,
  );

  const goesOn = worker.stop.reason?.status === 'more' || worker.stop.reason?.status === 'wait';
  const carry: Carry = {
    request: request.id,
    errors: answers.unrecorded.map((index) => answers.results[index] as RowResult),
    failures: answers.failures,
    health: worker.endpoint.health.snapshot(),
  };
  const earlierGotFurther =
    earlier && !earlier.stats && earlier.tally.ok + earlier.tally.skipped > tally.ok + tally.skipped;
  if (!goesOn && (earlierGotFurther || (results.length === 0 && (earlier || isNothing(spend))))) return;
  if (!goesOn) await savePartial(job, opened, answers, positions);

  const kept = goesOn ? spend : withDroppedRows(spend, carry.errors);
  const spendWithoutRows = isNothing(kept) ? undefined : { run: plan.run, tally: kept };
  // A twin of this worker may have finished the chunk meanwhile, and then its receipt and its part stand.
  await updateDocument<Receipt>(objects, receiptFile(request, pointer), (current) =>
    current?.stats && !earlier?.stats
      ? current
      : { format: 1, tally, carry: goesOn ? carry : undefined, spendWithoutRows },
  );
  const written = await readResults(objects, targetFile(request.out, pointer, opened.version), plan);
  if (written) {
    await objects.remove([partialOf(job, opened)]);
    await saveReceipt(job, opened, written);
  } else await removeIfReplaced(job);
}

/** Writes the rows that a stopped chunk has. Readers cannot see a staged version, so that keeps only its errors. */
async function savePartial(job: ChunkJob, opened: OpenChunk, answers: Answers, finished: number[]): Promise<void> {
  const { context, plan } = job;
  const positions = opened.version.staged ? finished.filter((index) => answers.results[index]?.error) : finished;
  if (positions.length === 0) return context.objects.remove([partialOf(job, opened)]);
  const results = positions.map((index) => answers.results[index] as RowResult);
  const bytes = await writePart(opened.chunk, plan.columns, toColumns(plan.result, results), positions);
  await context.objects.put(partialOf(job, opened), bytes);
}

function partialOf({ request, pointer }: ChunkJob, { version }: OpenChunk): string {
  return (version.staged ? stagedPartialFile : partialFile)(request.out, pointer);
}

/** If the version is no longer being made, takes back what this worker may have written after that was decided. */
async function removeIfReplaced({ context: { objects }, request: { out }, pointer }: ChunkJob): Promise<boolean> {
  const record = await readDocument<SourceRecord>(objects, sourceFile(out, pointer.source));
  if (record?.pending?.id === pointer.version) return false;
  const isLive = record?.live?.id === pointer.version;
  const visible = isLive ? [] : [partFile(out, pointer)];
  if (!isLive || record?.live?.tally) visible.push(partialFile(out, pointer));
  await objects.remove([stagedFile(out, pointer), stagedPartialFile(out, pointer), ...visible]);
  return true;
}

/** A row kept from an earlier run shows that run's cost, which is not this run's. */
function asSeenBy(run: string, result: RowResult): RowResult {
  if (result.meta.run === run) return result;
  return { ...result, calls: 0, meta: { ...result.meta, cached: result.meta.key !== null, cost_usd: 0 } };
}

function tallyOf(results: RowResult[], spend: Tally): Tally {
  const tally = { ...spend };
  for (const result of results) countRow(tally, result);
  return tally;
}
