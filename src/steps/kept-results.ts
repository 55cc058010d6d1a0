import { partFile, partialFile } from '../output/layout.ts';
import type { Chunk } from '../parquet/index.ts';
import { cellText } from '../table/cell-text.ts';
import { CLASSIFIER_PREFIX, type RowResult } from '../table/row-result.ts';
import { replyJson } from '../tasks/replies/received.ts';
import type { Task } from '../tasks/task.ts';
import type { ResultSpool } from '../worker/answer-rows.ts';
import type { Context } from '../worker/context.ts';
import { decodeEntry } from '../worker/entry.ts';
import { readResults } from './read-results.ts';
import type { ChunkPointer } from './request.ts';
import type { Plan } from './work-files.ts';

/**
 * Under `--retry-failed`: the good rows of the earlier version's part, by position in the chunk. The same bytes can
 * split into other rows under other `input` settings, so an answer is kept only where the row's cells are the same.
 */
export async function keptResults(
  context: Context,
  out: string,
  earlier: ChunkPointer,
  { chunk, columns, task, plan }: { chunk: Chunk; columns: string[]; task: Task; plan: Plan },
  spool?: ResultSpool,
): Promise<RowResult[]> {
  const { objects } = context;
  const part = (await objects.stat(partFile(out, earlier))) ?? (await objects.stat(partialFile(out, earlier)));
  if (!part) return [];
  const rowsNow = await chunk.rows(columns);

  const kept: RowResult[] = [];
  for await (const { positions, results, rows } of readResults(objects, part, plan.result, earlier.firstRow, columns)) {
    for (const [index, result] of (await judgedAnew(context, task, plan, results)).entries()) {
      const position = positions[index] as number;
      const [then, now] = [rows[index], rowsNow[position]];
      // A skipped row is judged again, since `where` may have changed.
      if (result?.status !== 'ok' || !then || !now) continue;
      // Kept rows stay until their file changes, so no later run would buy what a removed `distill` had answered.
      if (!context.job.distill && result.meta.model?.startsWith(CLASSIFIER_PREFIX)) continue;
      if (columns.every((name) => cellText(then[name]) === cellText(now[name])))
        kept[position] = spool?.keep(position, result) ?? result;
    }
    await spool?.untilRoom();
  }
  return kept;
}

/** Applies the present `rules` and `keepReply` to another job's good rows. One that they no longer take is undefined. */
async function judgedAnew(
  { job, ledger }: Context,
  task: Task,
  { promptVersion }: Plan,
  results: RowResult[],
): Promise<(RowResult | undefined)[]> {
  const others = results.filter(({ status, meta }) => status === 'ok' && meta.prompt_version !== promptVersion);
  if (!task.review || job.embed !== undefined || others.length === 0) return results;
  const stored = await ledger.lookUp(others.map(({ meta }) => meta.key as string));

  const judged = new Map<RowResult, RowResult | undefined>();
  for (const [index, result] of others.entries()) {
    const text = stored[index];
    if (text === undefined) continue;
    const entry = decodeEntry(text);
    // A refresh of another output has replaced the entry that this row came from.
    if (Math.abs(entry.answeredAt - (result.meta.answered_at ?? 0)) >= 1) continue;
    const review = await task.review(entry);
    const now = review === 'stands' ? entry : review;
    const reply = job.keepReply && entry.reply ? replyJson(entry.reply) : null;
    judged.set(result, now === 'ask_again' || now.error ? undefined : { ...result, value: now.value ?? null, reply });
  }
  return results.map((result) => (judged.has(result) ? judged.get(result) : result));
}
