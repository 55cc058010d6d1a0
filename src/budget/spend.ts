import { formatDollars } from '../format.ts';
import type { Job } from '../job/job.ts';
import type { Versioned } from '../stores/documents.ts';

export type Cap = NonNullable<Job['budget']>;

/** What has been spent on one output, in US dollars. Days and months are UTC. */
export interface Spent extends Versioned {
  total: number;
  day: { date: string; usd: number };
  month: { date: string; usd: number };
}

/** An output's spend, and the money that is set aside for each worker, pool of workers and pending batch. */
export interface Account extends Spent {
  leases: Record<string, BudgetLease>;
}

export interface BudgetLease {
  /** The owner's running total as last added to the account, so that reporting twice adds nothing. */
  reported: number;
  /** What the owner may spend beyond `reported`. */
  held: number;
  until: number;
  /** Only in a pool's lease: which of the pool's refills wrote it. */
  serial?: number;
}

/** How long a worker's lease lasts unless it is renewed. */
export const LEASE_MS = 30_000;

const DAY_MS = 24 * 3_600_000;

export function accountName(outputId: string): string {
  return `budget:${outputId}`;
}

/**
 * The account as of `now`. What a lapsed lease held counts as spent, since it may have been. The lease is remembered
 * for `rememberMs`, so that an owner that was only asleep can put the figure right.
 */
export function accountAt(stored: Account | undefined, now: number, rememberMs = DAY_MS): Account {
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
    report(account, owner, { ...lease, reported: lease.reported + lease.held, held: 0 });
    if (now - lease.until > rememberMs) delete account.leases[owner];
  }
  return account;
}

/** Replaces an owner's lease, and adds what it has spent since its last report. */
export function report(account: Account, owner: string, lease: BudgetLease): void {
  const { reported = 0, until = Infinity } = account.leases[owner] ?? {};
  const usd = lease.reported - reported;
  account.total += usd;
  for (const period of [account.day, account.month]) {
    // A lease that lapsed in an earlier period may have been charged to that one, so its refund adds nothing to this one.
    if (usd > 0 || until >= Date.parse(period.date)) period.usd = Math.max(0, period.usd + usd);
  }
  account.leases[owner] = lease;
}

export function spentUnder(cap: Cap, account: Spent): number {
  return cap.per ? account[cap.per].usd : account.total;
}

export function heldByOthers(account: Account, owner: string): number {
  return Object.entries(account.leases).reduce((sum, [other, { held }]) => (other === owner ? sum : sum + held), 0);
}

/** What is neither spent nor held by a batch. A worker's lease is worth waiting for, but a batch holds money for hours. */
export function leftUnder(cap: Cap, account: Account, now: number): number {
  return cap.usd - spentUnder(cap, account) - heldByBatches(account, now);
}

function heldByBatches(account: Account, now: number): number {
  return Object.values(account.leases).reduce(
    (sum, { held, until }) => (until > now + 2 * LEASE_MS ? sum + held : sum),
    0,
  );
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

/** The cause of the pause. `next` is the call that does not fit, and how many such `calls` have to go together. */
export function budgetReached(cap: Cap, account: Account, next: { usd: number; now: number; calls?: number }): string {
  const budget = `${formatDollars(cap.usd)}${cap.per ? ` a ${cap.per}` : ''}`;
  const remedy = cap.per ? `Raise budget, or wait for the next ${cap.per} (UTC).` : 'Raise budget.';
  const held = heldByBatches(account, next.now);
  const batches = held > 0 ? `, ${formatDollars(held)} is held for pending batches` : '';
  const call = `${(next.calls ?? 1) > 1 ? `a batch of ${next.calls} calls` : 'a call'} of up to ${formatDollars(next.usd)}`;
  const spent = formatDollars(spentUnder(cap, account));
  return `The budget of ${budget} is reached: ${spent} is spent${batches}, and the rest may not cover ${call}. ${remedy}`;
}
