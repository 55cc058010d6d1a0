import type { Job } from '../job/job.ts';
import type { Versioned } from '../stores/documents.ts';

export type Cap = NonNullable<Job['budget']>;

/** What has been spent on one output, in US dollars. Days and months are UTC. */
export interface Spent extends Versioned {
  total: number;
  day: { date: string; usd: number };
  month: { date: string; usd: number };
}

/** The budget's note: what is spent, and what each worker may still spend. */
export interface Account extends Spent {
  leases: Record<string, BudgetLease>;
}

export interface BudgetLease {
  /** The owner's running total as last added to the account, so that reporting twice adds nothing. */
  reported: number;
  held: number;
  until: number;
}

const FORGET_LEASE_MS = 24 * 3_600_000;

export function accountName(outputId: string): string {
  return `budget:${outputId}`;
}

/** The account as of `now`. What a lapsed lease held counts as spent, since it may have been. */
export function accountAt(stored: Account | undefined, now: number): Account {
  const day = new Date(now).toISOString().slice(0, 10);
  const period = (known: Spent['day'] | undefined, date: string): Spent['day'] =>
    known && known.date >= date ? known : { date, usd: 0 };
  const account: Account = {
    format: 1,
    total: stored?.total ?? 0,
    day: period(stored?.day, day),
    month: period(stored?.month, day.slice(0, 7)),
    leases: stored?.leases ?? {},
  };
  for (const [owner, lease] of Object.entries(account.leases)) {
    if (lease.until > now) continue;
    report(account, owner, { reported: lease.reported + lease.held, held: 0, until: lease.until });
    if (now - lease.until > FORGET_LEASE_MS) delete account.leases[owner];
  }
  return account;
}

/** Replaces an owner's lease, and adds what it has spent since its last report. */
export function report(account: Account, owner: string, lease: BudgetLease): void {
  const usd = lease.reported - (account.leases[owner]?.reported ?? 0);
  account.total += usd;
  account.day.usd = Math.max(0, account.day.usd + usd);
  account.month.usd = Math.max(0, account.month.usd + usd);
  account.leases[owner] = lease;
}

export function spentUnder(cap: Cap, account: Spent): number {
  return cap.per ? account[cap.per].usd : account.total;
}

export function heldByOthers(account: Account, owner: string, endingBy = Infinity): number {
  const leases = Object.entries(account.leases).filter(([other, { until }]) => other !== owner && until <= endingBy);
  return leases.reduce((sum, [, { held }]) => sum + held, 0);
}

/** Raises the account to what the output itself remembers, which may come from another machine. */
export function atLeast(account: Account, remembered: Spent, now: number): Account {
  const other = accountAt({ ...remembered, leases: {} }, now);
  return {
    ...account,
    total: Math.max(account.total, other.total),
    day: { ...account.day, usd: Math.max(account.day.usd, other.day.usd) },
    month: { ...account.month, usd: Math.max(account.month.usd, other.month.usd) },
  };
}

export function budgetReached(cap: Cap, account: Account): string {
  const usd = (amount: number): string => `$${amount >= 0.1 ? amount.toFixed(2) : Number(amount.toPrecision(2))}`;
  const budget = `${usd(cap.usd)}${cap.per ? ` a ${cap.per}` : ''}`;
  const remedy = cap.per ? `Raise budget, or wait for the next ${cap.per} (UTC).` : 'Raise budget.';
  const held = heldByOthers(account, '');
  const batches = held > 0 ? `, ${usd(held)} is held for pending batches` : '';
  return `The budget of ${budget} is reached: ${usd(spentUnder(cap, account))} is spent${batches}, and the rest may not cover a call. ${remedy}`;
}
