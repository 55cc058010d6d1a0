import { type QuotaContext, updateNote } from '../stores/notes.ts';
import { activeWorkers, allot, type LeaseGrant, type LeaseRequest, type Lender, renewLease } from './lease.ts';
import { type Borrower, MAX_POOLS, PoolLender } from './pool.ts';
import { type Account, accountAt, heldByOthers, spentUnder } from './spend.ts';

/** More workers than this would write to the account faster than DynamoDB allows for one key. */
const MAX_DIRECT_WORKERS = 16;
const WORKERS_PER_POOL = 8;
const SPARE_SHARE = 1 / 20;

/** A few workers lease from the output's account. Many lease from pools, which lease from the account. */
export function lenderFor(context: QuotaContext, borrower: Borrower, workers: number): Lender & { sharers: number } {
  if (workers <= MAX_DIRECT_WORKERS) return new AccountLender(context, borrower, workers);
  const pools = Math.min(MAX_POOLS, Math.ceil(workers / WORKERS_PER_POOL));
  return new PoolLender(context, borrower, pools, workers / pools);
}

class AccountLender implements Lender {
  readonly sharers: number;
  readonly #context: QuotaContext;
  readonly #borrower: Borrower;
  #hasLease = false;
  /** The pool that this worker leases from instead, if other runs' workers had filled the account before it came. */
  #pool: PoolLender | undefined;

  constructor(context: QuotaContext, borrower: Borrower, workers: number) {
    this.#context = context;
    this.#borrower = borrower;
    this.sharers = workers;
  }

  async renew(demandOf: () => LeaseRequest): Promise<LeaseGrant> {
    if (this.#pool) return this.#pool.renew(demandOf);
    const { name, owner, cap } = this.#borrower;
    let grant: LeaseGrant | undefined;
    const stored = await updateNote<Account>(this.#context, name, (current) => {
      const now = this.#context.clock.now();
      const account = accountAt(current, now);
      const sharers = activeWorkers(account, now);
      grant = undefined;
      if (!this.#hasLease && !account.leases[owner] && sharers >= MAX_DIRECT_WORKERS) return account;

      const demand = demandOf();
      // The report comes first, since it changes what is free.
      renewLease(account, owner, demand.spent, demand.committed, now);
      const free = cap ? cap.usd - spentUnder(cap, account) - heldByOthers(account, owner) : 0;
      const { held, unmet } = allot(demand, free, SPARE_SHARE);
      const lease = renewLease(account, owner, demand.spent, held, now);
      grant = { lease, sharers, shortIn: unmet.length > 0 ? account : undefined };
      return account;
    });
    this.#hasLease ||= owner in stored.leases;
    if (grant) return grant;
    this.#pool = new PoolLender(this.#context, this.#borrower, MAX_POOLS, 1);
    return this.#pool.renew(demandOf);
  }

  async close(spent: number): Promise<void> {
    // A short run without a cap has never leased, and has yet to find out whether the account has room for it.
    if (!this.#hasLease && !this.#pool && spent > 0) {
      await this.renew(() => ({ spent, committed: 0, waiting: [], wanted: 0 }));
    }
    if (this.#pool) return this.#pool.close(spent);
    if (!this.#hasLease) return;
    const { name, owner } = this.#borrower;
    const { clock } = this.#context;
    await updateNote<Account>(this.#context, name, (stored) => {
      const account = accountAt(stored, clock.now());
      renewLease(account, owner, spent, 0, clock.now());
      return account;
    });
    // The lease is removed in a second write. While it is there, a repeat of the report above adds nothing.
    await updateNote<Account>(this.#context, name, (stored) => {
      const account = accountAt(stored, clock.now());
      delete account.leases[owner];
      return account;
    });
  }
}
