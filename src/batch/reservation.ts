import { type Account, accountAt, accountName, heldByOthers, report, spentUnder } from '../budget/spend.ts';
import { type QuotaContext, readNote, updateNote } from '../stores/notes.ts';
import type { BatchContext } from './open.ts';
import { BATCH_LIFE_MS, type BatchRecord, changeRecord, ownerOf } from './records.ts';

// A batch reserves money as a worker does, by a lease in the output's account. Its lease covers the worst case of all
// its rows, and lasts until the batch is collected.

export async function readAccount({ quota, clock }: BatchContext, outputId: string): Promise<Account> {
  return accountAt(await readNote<Account>(quota, accountName(outputId)), clock.now());
}

export function freeUsd({ job: { budget } }: BatchContext, account: Account, owner = ''): number {
  return budget ? budget.usd - spentUnder(budget, account) - heldByOthers(account, owner) : Infinity;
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
