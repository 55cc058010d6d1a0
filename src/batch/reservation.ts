import pMap from 'p-map';
import { Margin } from '../budget/margin.ts';
import { type Account, accountAt, accountName, heldByOthers, report, spentUnder } from '../budget/spend.ts';
import { type QuotaContext, readNote, updateNote } from '../stores/notes.ts';
import { type BatchContext, canRead } from './open.ts';
import { BATCH_LIFE_MS, type BatchRecord, batchOwning, changeRecord, ownerOf, readRecord } from './records.ts';

// A batch reserves money as a worker does, by a lease in the output's account. Its lease covers the worst case of all
// its rows, and lasts until the batch is collected.

export async function readAccount({ quota, clock }: BatchContext, outputId: string): Promise<Account> {
  return accountAt(await readNote<Account>(quota, accountName(outputId)), clock.now());
}

export function freeUsd({ job: { budget } }: BatchContext, account: Account, owner = ''): number {
  return budget ? budget.usd - spentUnder(budget, account) - heldByOthers(account, owner) : Infinity;
}

/** What the budget allows the next batch. */
export interface Allowance {
  usd: number;
  /** What the account has free. It is more than `usd` where pending batches are now expected to cost more than they hold. */
  freeUsd: number;
  maxRows: number;
  /** The pending batches whose bills have to be known before another is sent. */
  awaited: string[];
  /** What a row with this worst case reserves. */
  reservation(worstUsd: number): number;
}

export async function readAllowance(context: BatchContext, outputId: string): Promise<Allowance> {
  const { job, api, task, pricing, quota } = context;
  if (!job.budget)
    return { usd: Infinity, freeUsd: Infinity, maxRows: Infinity, awaited: [], reservation: (usd) => usd };
  // The account comes first. A batch teaches the margin before it frees its money, so no money is seen without its lesson.
  const account = await readAccount(context, outputId);
  const margin = await Margin.read(context, outputId, pricing);
  const names = Object.entries(account.leases).flatMap(([owner, { held }]) => (held > 0 && batchOwning(owner)) || []);
  const records = await pMap(names, (name) => readRecord(quota, name), { concurrency: 16 });
  const pending = records.filter((record): record is BatchRecord => canRead(task, record));

  const free = freeUsd(context, account);
  const usd = pending.reduce((left, record) => left - shortfallOf(record, margin), free);
  const maxRows = Math.max(api.limits.minRows, margin.maxBatchRows);
  // The last of the money goes without headroom, in the smallest batches, once no other can give any back.
  const leftForRow = pending.length > 0 ? Infinity : usd / api.limits.minRows;
  return {
    usd,
    freeUsd: free,
    maxRows,
    awaited: maxRows < api.limits.maxRows ? pending.map(({ name }) => name) : [],
    reservation: (worstUsd) => margin.reservation(worstUsd, leftForRow),
  };
}

/** How much more a pending batch may cost than it holds, by what bills have shown since it was sent. */
function shortfallOf({ bareUsd, worstUsd, rows }: BatchRecord, margin: Margin): number {
  return bareUsd ? Math.max(0, rows * margin.raised(bareUsd.all / rows) - worstUsd) : 0;
}

/** Reserves the batch's worst case. False if another run has taken the money while the batch was being built. */
export async function reserveBudget(
  context: BatchContext,
  { name, outputId, worstUsd }: BatchRecord,
): Promise<boolean> {
  const owner = ownerOf(name);
  const account = await updateNote<Account>(context, accountName(outputId), (stored) => {
    const now = context.clock.now();
    const account = accountAt(stored, now);
    if (worstUsd <= freeUsd(context, account, owner))
      report(account, owner, { reported: 0, held: worstUsd, until: now + BATCH_LIFE_MS });
    return account;
  });
  return owner in account.leases;
}

/** Replaces the batch's reservation with what it really cost. Repeating it adds nothing. */
export async function settleBudget(context: BatchContext, { name, outputId, paidUsd = 0 }: BatchRecord): Promise<void> {
  await updateNote<Account>(context, accountName(outputId), (stored) => {
    const now = context.clock.now();
    const account = accountAt(stored, now);
    report(account, ownerOf(name), { reported: paidUsd, held: 0, until: now });
    return account;
  });
}

/**
 * Counts `usd` as spent in place of the reservation of a batch that could not be collected. The batch and its lease stay
 * open, so that a run which does collect it corrects the account to the real bill.
 */
export async function writeOff(context: QuotaContext, record: BatchRecord, usd: number): Promise<void> {
  const owner = ownerOf(record.name);
  await updateNote<Account>(context, accountName(record.outputId), (stored) => {
    const now = context.clock.now();
    const account = accountAt(stored, now);
    const { until = 0 } = account.leases[owner] ?? {};
    if (until > now) report(account, owner, { reported: usd, held: 0, until });
    return account;
  });
  await changeRecord(context, record, { isWrittenOff: true });
}
