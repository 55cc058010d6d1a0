import { BatchApiError } from '../../batch/apis/client.ts';
import { giveUp } from '../../batch/attempts.ts';
import { Draft } from '../../batch/draft.ts';
import { freeUsd, readAccount } from '../../batch/funds.ts';
import { batchOwning, readRecord } from '../../batch/records.ts';
import { submit } from '../../batch/submit.ts';
import { isTurnFree } from '../../batch/turn.ts';
import { budgetReached, type Cap } from '../../budget/spend.ts';
import { newRound, type Position } from '../batch-state.ts';
import { readRunNote } from '../run-note.ts';
import { hasUsed, type Look, noteFullQueue, openIn, type Verdict } from './poll.ts';
import { rowBlocks } from './rows.ts';

/** Gemini's limit, and few enough to ask after at every look. */
const MAX_OPEN_BATCHES = 100;
/** Batches that are uploaded before any is known to fit in the queue. */
const MAX_VALIDATING = 10;

/**
 * Submits what there is room for. The rows are gone through in rounds: each ends with its last batch, and the first
 * that finds nothing missing is the last. So what a batch left undone needs no list; it is what the ledger still lacks.
 */
export async function submitBatches(look: Look): Promise<Verdict> {
  const { state } = look;
  for (;;) {
    if (!state.round.position) {
      const { hasSubmitted, hasMetRivals } = state.round;
      if (look.open.size > 0 || state.awaited.length > 0) return 'wait';
      if (!hasSubmitted && !hasMetRivals) return 'done';
      if (hasSubmitted) state.rounds++;
      state.round = newRound();
      // A rival that is no batch is a worker, and needs time.
      if (!hasSubmitted && !look.anyEnded) return 'wait';
      look.anyEnded = false;
    }
    if (!hasRoom(look) || !(await isTurnFree(look.context))) return 'wait';
    const draft = await Draft.open(look.context, look.plan.run);
    const verdict = await fillAndSubmit(look, draft, state.round.position as Position).finally(() => draft.close());
    if (verdict) return verdict;
    if (hasUsed(look, 0.5)) return 'more';
  }
}

function hasRoom(look: Look): boolean {
  const limit = look.state.fullSince === undefined ? MAX_OPEN_BATCHES : 1;
  return (
    look.open.size < limit &&
    openIn(look, 'validating').length < MAX_VALIDATING &&
    openIn(look, 'unconfirmed').length === 0
  );
}

/** Returns nothing if the round can go straight on. */
async function fillAndSubmit(look: Look, draft: Draft, origin: Position): Promise<Verdict | undefined> {
  const { context, request, plan, state } = look;
  const { round } = state;
  const maxUsd = freeUsd(context, await readAccount(context, plan.outputId));
  const next = await fill(look, draft, origin, maxUsd);
  const rows = draft.lines.length;
  round.hasMetRivals ||= draft.rivals.size > 0;
  awaitOwners(look, [...draft.rivals]);

  if (context.signal?.aborted) return 'more';
  if (rows < context.api.limits.minRows) {
    if (draft.isShortOfFunds) return withoutFunds(look, maxUsd);
    round.leftoverRows += rows;
    round.position = next;
    return undefined;
  }
  // `aws cancel` ends the execution but not this function, which must not submit behind its back.
  const { pause } = await readRunNote(context.quota, request);
  if (pause !== undefined) return { pause };

  const result = await submit(
    context,
    { out: request.out, outputId: plan.outputId, run: plan.run, request: request.id },
    draft,
  );
  if (result === 'full' || result === 'preempted') {
    const cause = result === 'full' && noteFullQueue(look, rows);
    return cause ? { pause: cause } : 'wait';
  }
  if (result instanceof BatchApiError) look.failure = result;
  else state.isProven = true;
  look.open.set(draft.name, { state: result === 'submitted' ? 'validating' : 'unconfirmed', answered: 0, rows });
  state.origins[draft.name] = origin;
  round.hasSubmitted = true;
  round.position = next;
  return undefined;
}

/** Returns where the next draft starts. */
async function fill(look: Look, draft: Draft, origin: Position, maxUsd: number): Promise<Position | null> {
  const { context, request, plan, pointers, state } = look;
  const { job, api } = context;
  // A schema earns one more round, as asking again for an invalid answer costs no attempt.
  const isHopeless = state.rounds >= job.retry.attempts + (job.schema ? 1 : 0);
  const maxRows = Math.min(state.maxRows, api.limits.maxRows);
  for await (const { candidates, next } of rowBlocks(context, request, plan, pointers, origin)) {
    if (isHopeless) await giveUp(context, plan.run, await draft.claimMisses(candidates), state.rounds);
    const surplus = isHopeless ? undefined : await draft.add(candidates, maxRows, maxUsd);
    if (surplus) return surplus.position;
    if (hasUsed(look, 0.7)) return next;
  }
  return null;
}

/** Worst cases are seldom spent, so money comes back when those who hold it end. */
async function withoutFunds(look: Look, tooLittleUsd: number): Promise<Verdict> {
  const { quota, job, identity } = look.context;
  const account = await readAccount(look.context, look.plan.outputId);
  if (freeUsd(look.context, account) > tooLittleUsd) return 'wait';
  let strayUsd = 0;
  for (const [owner, { held }] of Object.entries(account.leases)) {
    if (held === 0) continue;
    const name = batchOwning(owner);
    if (!name || (await readRecord(quota, name))?.identity === identity) {
      awaitOwners(look, [owner]);
      return 'wait';
    }
    strayUsd += held;
  }
  const stray = ` Up to $${strayUsd.toFixed(2)} more is held by batches of another version of the job; collect or cancel them with that version.`;
  return { pause: budgetReached(job.budget as Cap, account) + (strayUsd > 0 ? stray : '') };
}

function awaitOwners({ state, open }: Look, owners: string[]): void {
  const names = owners.flatMap((owner) => batchOwning(owner) ?? []).filter((name) => !open.has(name));
  state.awaited = [...new Set([...state.awaited, ...names])];
}
