import { withBatchSpend } from '../../budget/batch-spend.ts';
import { type Account, accountAt, accountName, type Spent } from '../../budget/spend.ts';
import { runFile, spendFile } from '../../output/layout.ts';
import type { Summary } from '../../output/summary.ts';
import { rowsOf } from '../../output/tally.ts';
import { configuredRates, knownRates, type Pace } from '../../quota/pace.ts';
import { reviewRun } from '../../report/review.ts';
import { mergeStats } from '../../stats/stats.ts';
import { rememberTypicalCall } from '../../stats/typical-call.ts';
import { readDocument, writeDocument } from '../../stores/documents.ts';
import { readNote } from '../../stores/notes.ts';
import type { Context } from '../../worker/context.ts';
import { commitToDelta } from '../delta-output.ts';
import type { RunRequest } from '../request.ts';
import { readRunNote } from '../run-note.ts';
import { TimeLimit } from '../time-limit.ts';
import { type Plan, type PlannedSources, planFile, sourcesFile } from '../work-files.ts';
import { closeSources, type Totals } from './close-sources.ts';

const MAX_NOTES = 20;

/**
 * Accounts for every row, publishes the sources that are whole, and writes the summary. It also ends a run that was
 * paused or interrupted, or that failed with `failure`, even in `split`. Repeating it is harmless.
 */
export async function finish(context: Context, request: RunRequest, failure?: string): Promise<Summary> {
  const ended = await finishInTime({ ...context, deadline: undefined }, request, failure);
  return (ended as EndedRun).summary;
}

export interface EndedRun {
  summary: Summary;
  planned: PlannedSources | undefined;
  totals: Totals;
}

/** `finish` within the context's deadline. Undefined if it has to be called again. */
export async function finishInTime(
  context: Context,
  request: RunRequest,
  failure?: string,
): Promise<EndedRun | undefined> {
  const time = new TimeLimit(context);
  const { job, objects, quota, clock } = context;
  // The plan must be read before the sources. A cancelled run's split step may still be writing, and it writes the plan
  // last. In the other order we could find a plan but no sources, and report a finished run with no rows.
  const plan = await readDocument<Plan>(objects, planFile(request));
  const [planned, note] = await Promise.all([
    readDocument<PlannedSources>(objects, sourcesFile(request)),
    readRunNote(quota, request),
  ]);
  const totals = await closeSources(context, request, plan, planned?.sources ?? [], time);
  if (!totals) return undefined;
  if (plan && planned) await commitToDelta(context, request, plan, planned, totals.published || !totals.mismatch);

  const { rows, stats } = totals;
  const pending = rows - rowsOf(totals.tally);
  const mayHaveBatches = plan && (job.mode === 'batch' || pending > 0);
  const tally = mayHaveBatches ? await withBatchSpend(quota, plan.run, totals.tally, pending === 0) : totals.tally;
  const pace = plan && (await readNote<Pace>(quota, plan.bucket));
  const summary: Summary = {
    format: 1,
    run: plan?.run ?? request.gathered ?? request.id,
    job: job.name,
    model: (plan?.job ?? job).model ?? null,
    prompt_version: plan?.promptVersion ?? null,
    ...outcome({
      totals,
      planned: plan !== undefined,
      pause: note.pause,
      failure,
      interrupted: context.signal?.aborted,
    }),
    started_at: new Date(plan?.startedAt ?? clock.now()).toISOString(),
    ended_at: new Date(clock.now()).toISOString(),
    limit: request.limit,
    rows,
    ...tally,
    pending,
    calls: Math.round(tally.calls),
    cost_usd: tally.cost_usd === null ? null : Number(tally.cost_usd.toPrecision(12)),
    prompt_cache_saved_usd: tally.prompt_cache_saved_usd && Number(tally.prompt_cache_saved_usd.toPrecision(12)),
    rates: knownRates(configuredRates(job.limits), pace ?? { format: 1 }, clock.now()),
    notes: [...(note.notes ?? []), ...setAsideNotes(planned?.setAside ?? []), ...totals.notes.slice(0, MAX_NOTES)],
  };
  if (plan && job.distill)
    await (await import('../distill/summarize.ts')).addDistillation(context, request, plan, summary);
  const file = runFile(request.out, summary.run, 'summary.json');
  // The review is made from the receipts. If another call of this step has removed them, keep the summary that it
  // wrote, which has the review.
  const earlier = totals.lacksReceipts && (await readDocument<Summary>(objects, file));
  if (earlier && earlier.status === summary.status && earlier.rows === rows && earlier.pending <= pending)
    return { summary: earlier, planned, totals };
  if (plan && stats.length > 0) {
    const merged = mergeStats(stats);
    Object.assign(summary, await reviewRun(objects, request.out, summary, merged));
    await rememberTypicalCall(quota, plan.promptVersion, merged);
  }
  await writeDocument(objects, file, summary);
  if (plan) await rememberSpend(context, request.out, plan.outputId);
  return { summary, planned, totals };
}

function setAsideNotes(uris: string[]): string[] {
  const notes = uris
    .slice(0, MAX_NOTES)
    .map((uri) => `${uri} could not be read with the others, and has a run of its own.`);
  return uris.length > MAX_NOTES ? [...notes, `So do ${uris.length - MAX_NOTES} more files.`] : notes;
}

function outcome(facts: {
  totals: Totals;
  planned: boolean;
  pause: string | undefined;
  failure: string | undefined;
  interrupted: boolean | undefined;
}): Pick<Summary, 'status' | 'cause'> {
  const { totals, planned, pause, failure, interrupted } = facts;
  if (interrupted && (totals.mismatch || !planned)) return { status: 'interrupted' };
  if (pause !== undefined && !interrupted) return { status: 'paused', cause: pause };
  if (failure !== undefined) return { status: 'failed', cause: failure };
  if (planned && !totals.mismatch) return { status: 'finished' };
  const detail = totals.mismatch ?? "the run's plan is missing";
  return {
    status: 'failed',
    cause: `Rows are not accounted for: ${detail}. Run it again; recorded answers are not bought twice.`,
  };
}

/** Copies the account's totals into the output, so that `split` can restore them on another machine. */
async function rememberSpend({ objects, quota, clock }: Context, out: string, outputId: string): Promise<void> {
  const account = await readNote<Account>(quota, accountName(outputId));
  if (!account) return;
  const { format, total, day, month } = accountAt(account, clock.now());
  await writeDocument<Spent>(objects, spendFile(out), { format, total, day, month });
}
