import { type Account, accountAt, accountName, heldByOthers, report, spentUnder } from '../budget/spend.ts';
import { readNote, updateNote } from '../stores/notes.ts';
import type { BatchContext } from './open.ts';
import { BATCH_LIFE_MS, type BatchRecord, ownerOf } from './records.ts';

// A batch takes a lease on the output's budget as a worker does, but for its whole worst case and its whole life.

export async function readAccount({ quota, clock }: BatchContext, outputId: string): Promise<Account> {
  return accountAt(await readNote<Account>(quota, accountName(outputId)), clock.now());
}

export function freeUsd({ job: { budget } }: BatchContext, account: Account, owner = ''): number {
  return budget ? budget.usd - spentUnder(budget, account) - heldByOthers(account, owner) : Infinity;
}

/** False if others have taken the money since it was seen to be free. */
export async function holdFunds(context: BatchContext, { name, outputId, worstUsd }: BatchRecord): Promise<boolean> {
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

/** Repeating it adds nothing. */
export async function settleFunds(context: BatchContext, { name, outputId, paidUsd = 0 }: BatchRecord): Promise<void> {
  await updateNote<Account>(context, accountName(outputId), (stored) => {
    const now = context.clock.now();
    const account = accountAt(stored, now);
    report(account, ownerOf(name), { reported: paidUsd, held: 0, until: now });
    return account;
  });
}
