import { type Account, type BudgetLease, LEASE_MS, report } from './spend.ts';

/** What a worker, or a pool of workers, asks to have set aside. In US dollars. */
export interface LeaseRequest {
  /** The owner's running total. */
  spent: number;
  /** Money that is promised to calls already. It is leased even if less than that is free. */
  committed: number;
  /** The reservation of each call that waits for money, in order. */
  waiting: number[];
  /** How much the owner would like to hold in all, so that it need not come back soon. */
  wanted: number;
}

export interface LeaseGrant {
  lease: BudgetLease;
  /** How many workers write to the same note. */
  sharers: number;
  /** The output's account, if a waiting call was left without money. */
  shortIn?: Account;
}

/** Where a worker leases its money. `demand` is asked again whenever a write has to be repeated. */
export interface Lender {
  renew(demand: () => LeaseRequest): Promise<LeaseGrant>;
  close(spent: number): Promise<void>;
}

/**
 * How much of `free` to hold for a demand, and the waiting calls that this does not cover.
 * Money to spare is at most `spareShare` of what is left over, because others need it and a killed owner loses it.
 */
export function allot(demand: LeaseRequest, free: number, spareShare: number): { held: number; unmet: number[] } {
  let held = demand.committed;
  let covered = 0;
  for (const usd of demand.waiting) {
    if (held + usd > free) break;
    held += usd;
    covered++;
  }
  const unmet = demand.waiting.slice(covered);
  // An owner that gets no whole call takes nothing, or two owners could each sit on half of the last one.
  if (unmet.length > 0 && held === 0) return { held, unmet };
  const share = unmet.length > 0 ? 0.5 : spareShare;
  return { held: held + Math.max(0, Math.min(demand.wanted - held, (free - held) * share)), unmet };
}

/** Renews a worker's lease. One that holds nothing and has nothing to report stays as it is, which spares a write. */
export function renewLease(account: Account, owner: string, spent: number, held: number, now: number): BudgetLease {
  const known = account.leases[owner] ?? { reported: 0, held: 0 };
  const lease = { reported: spent, held, until: now + LEASE_MS };
  if (held > 0 || known.held > 0 || known.reported !== spent) report(account, owner, lease);
  return lease;
}

/** How many workers have a lease in force. A batch's lease lasts longer, and a pool's has a serial number. */
export function activeWorkers({ leases }: Account, now: number): number {
  return Object.values(leases).filter(
    ({ until, serial }) => until > now && until <= now + 2 * LEASE_MS && serial === undefined,
  ).length;
}
