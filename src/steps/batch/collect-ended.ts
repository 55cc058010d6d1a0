import { BatchApiError } from '../../batch/apis/client.ts';
import { follow, isOpen, type News } from '../../batch/follow.ts';
import { type BatchRecord, openBatchNames, readRecord } from '../../batch/records.ts';
import type { Position, Round } from '../batch-state.ts';
import { readRunNote } from '../run-note.ts';
import { hasUsed, type Look, noteFullQueue, openIn, type Verdict } from './poll.ts';

/** Asks after each batch that the run is waiting for, and collects those that have ended. */
export async function followBatches(look: Look): Promise<Verdict | undefined> {
  const { context, plan, state } = look;
  const own = await openBatchNames(context.quota, plan.outputId, plan.run);
  let pause: string | undefined;
  let refusedRows = 0;
  for (const name of new Set([...own, ...Object.keys(state.origins), ...state.awaited])) {
    if (look.anyEnded && hasUsed(look, 0.5)) return pause ? { pause } : 'more';
    const record = await readRecord(context.quota, name);
    if (record?.identity === context.identity) {
      const news = await newsOf(look, record);
      if (isOpen(news)) {
        look.open.set(name, { ...news, rows: record.rows });
        continue;
      }
      if (news.state === 'ended') look.anyEnded = true;
      else goBack(state.round, state.origins[name]);
      if (news.state === 'queue_full') refusedRows = Math.max(refusedRows, record.rows);
      state.collectedRows += news.answered;
      pause ??= await causeToPause(look, record, news);
    }
    state.awaited = state.awaited.filter((other) => other !== name);
    delete state.origins[name];
  }

  // What is running shows how much the queue holds.
  const runningRows = openIn(look, 'running').reduce((sum, { rows }) => sum + rows, 0);
  state.maxRows = Math.max(state.maxRows, runningRows);
  if (look.anyEnded) state.fullSince = undefined;
  if (refusedRows > 0) pause ??= noteFullQueue(look, refusedRows);
  return pause ? { pause } : undefined;
}

/** One batch that cannot be reached does not hold up the others. */
async function newsOf(look: Look, record: BatchRecord): Promise<News> {
  const { format } = look.context.task.codec;
  const way = format?.way.name;
  try {
    const news = await follow(look.context, record);
    look.state.isProven = true;
    return news;
  } catch (error) {
    if (!(error instanceof BatchApiError) || error.kind === 'refused') throw error;
    if (error.kind === 'missing') {
      const remedy =
        "If the key is another account's, restore it. If the batch is lost, cancel it to ask its rows again.";
      throw new BatchApiError(
        'refused',
        `The batch ${record.id ?? record.name} cannot be found (${error.message}). ${remedy}`,
      );
    }
    look.failure = error;
    return { state: 'unconfirmed', answered: 0 };
  } finally {
    if (format?.way.name !== way) {
      look.state.way = format?.way.name;
      // A round that asked in a rejected way uses up no attempt.
      look.state.rounds--;
    }
  }
}

async function causeToPause(
  { context, request, state }: Look,
  record: BatchRecord,
  { cause }: News,
): Promise<string | undefined> {
  if ((record.cancelledAt ?? 0) > state.startedAt)
    return 'Its batches were cancelled. The rows that they had finished are kept.';
  if (cause === undefined || record.request === request.id) return cause;
  // Whoever resumed a paused run has dealt with the cause, which its other batches may still report.
  return (await readRunNote(context.quota, { id: record.request })).pause === undefined ? cause : undefined;
}

/** The rows of a batch that never ran belong to this round, and use up no attempt. */
function goBack(round: Round, origin: Position | undefined): void {
  if (!origin) return;
  const [chunk, row] = round.position ?? [Infinity, 0];
  if (origin[0] < chunk || (origin[0] === chunk && origin[1] < row)) round.position = origin;
}
