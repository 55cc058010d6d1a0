import { sleep } from '../clock.ts';
import { type QuotaContext, readNote, updateNote } from '../stores/notes.ts';
import { activeWorkers, allot, type LeaseGrant, type LeaseRequest, type Lender, renewLease } from './lease.ts';
import { type Account, accountAt, type Cap, heldByOthers, report, spentUnder } from './spend.ts';

/*
 * A pool is a note between a big fleet and the output's account. Its members lease from it, and it holds one lease
 * in the account. Any member can refill the pool, in three writes:
 *
 *   1. in the pool:     take the next serial number, and lower `limit` to what the pool must keep
 *   2. in the account:  report the pool's spend and lease at least that much, unless a later serial number is there
 *   3. in the pool:     raise `limit` to the new lease, unless a later refill has begun
 *
 * The limit falls before the lease does and rises after it. So wherever a member dies, and however late a write
 * arrives, the pool never lends what the account has not set aside.
 */

export const MAX_POOLS = 32;
/** Each pool writes to the account only in its own turn of this length, so pools neither collide nor crowd the key. */
const TURN_MS = 40;
const ROUND_MS = MAX_POOLS * TURN_MS;
/** How long after its turn a refill is presumed to have died. */
const REFILL_GRACE_MS = 1000;
const REPORT_EVERY_MS = 10_000;
const POOL_LEASE_MS = 55_000;
/** Longer than a Lambda function lives, and short enough that killed members do not swell the note. */
const REMEMBER_MEMBER_MS = 16 * 60_000;
const MEMBER_SPARE_SHARE = 1 / 4;

export interface Borrower {
  /** The name of the output's account. */
  name: string;
  owner: string;
  /** Without a cap the spend is still counted, for a budget that is set later. */
  cap: Cap | undefined;
}

/** `total` is all that the pool's members have ever spent, and `leases` are theirs. */
interface Pool extends Account {
  /** How high `total` plus the members' leases may go, and until when. */
  limit: number;
  until: number;
  /** The latest refill: its number, its start, the `total` that it reports, and until when it may be under way. */
  serial: number;
  refilledAt: number;
  declared: number;
  busyUntil: number;
  /** The `total` that the account is known to have counted. */
  counted: number;
}

const NEW_POOL = { limit: 0, until: 0, serial: 0, refilledAt: 0, declared: 0, busyUntil: 0, counted: 0 };

interface Refill {
  serial: number;
  counted: number;
  at: number;
  demand: LeaseRequest;
}

export class PoolLender implements Lender {
  /** How many members the pool is expected to have. */
  readonly sharers: number;
  readonly #context: QuotaContext;
  readonly #borrower: Borrower;
  readonly #pools: number;
  readonly #index: number;
  readonly #name: string;
  /** This worker's name in the pool. It is short, because every write of a note is billed by the note's size. */
  readonly #member: string;
  #refilling: Promise<void> = Promise.resolve();
  #failure: { error: unknown } | undefined;
  #hasJoined = false;

  constructor(context: QuotaContext, borrower: Borrower, pools: number, sharers: number) {
    this.#context = context;
    this.#borrower = borrower;
    this.#pools = pools;
    this.sharers = sharers;
    this.#index = Math.floor(context.random() * pools);
    this.#name = `${borrower.name}:pool:${this.#index}`;
    this.#member = borrower.owner.slice(-12);
  }

  async renew(demandOf: () => LeaseRequest): Promise<LeaseGrant> {
    if (this.#failure) throw this.#failure.error;
    this.#hasJoined = true;
    const { grant, isShort, refill } = await this.#update((pool, now) => {
      const demand = demandOf();
      renewLease(pool, this.#member, demand.spent, demand.committed, now);
      const free = lendable(pool, this.#member, now);
      const { held, unmet } = allot(demand, free, MEMBER_SPARE_SHARE);
      const lease = renewLease(pool, this.#member, demand.spent, held, now);
      const sharers = Math.max(this.sharers, activeWorkers(pool, now));

      const isLow = unmet.length > 0 || free < demand.wanted / MEMBER_SPARE_SHARE;
      const isDue = isLow || (isUnsettled(pool, now) && now - pool.refilledAt > REPORT_EVERY_MS);
      const spare = Math.max(heldByOthers(pool, ''), demand.wanted * (sharers + 1 / MEMBER_SPARE_SHARE));
      const refill = isDue && now >= pool.busyUntil ? this.#beginRefill(pool, now, unmet, spare) : undefined;
      return { grant: { lease, sharers }, isShort: unmet.length > 0, refill };
    });
    // The worker goes on with its new lease while the refill waits for its turn.
    if (refill) {
      this.#refilling = this.#refilling
        .then(() => this.#finishRefill(refill))
        .catch((error: unknown) => {
          this.#failure = { error };
        });
    }
    if (!isShort) return grant;
    const { quota, clock } = this.#context;
    return { ...grant, shortIn: accountAt(await readNote<Account>(quota, this.#borrower.name), clock.now()) };
  }

  /** The last member to leave reports the pool's spend, and gives back the rest of its lease. */
  async close(spent: number): Promise<void> {
    await this.#refilling;
    if (!this.#hasJoined && spent === 0) return;
    const refill = await this.#update((pool, now) => {
      renewLease(pool, this.#member, spent, 0, now);
      delete pool.leases[this.#member];
      return activeWorkers(pool, now) === 0 && isUnsettled(pool, now) ? this.#beginRefill(pool, now, [], 0) : undefined;
    });
    if (refill) await this.#finishRefill(refill);
  }

  #beginRefill(pool: Pool, now: number, waiting: number[], spare: number): Refill {
    const lent = heldByOthers(pool, '');
    // Half of the spare money stays, so that members can lease while the refill is under way.
    const kept = waiting.length > 0 ? 0 : Math.min(spare, Math.max(0, lendable(pool, '', now)) / 2);
    const at = now + ((this.#index * TURN_MS - (now % ROUND_MS) + ROUND_MS) % ROUND_MS);
    pool.limit = Math.min(pool.limit, pool.total + lent + kept);
    pool.serial++;
    pool.refilledAt = now;
    pool.declared = pool.total;
    pool.busyUntil = at + REFILL_GRACE_MS;
    const demand = { spent: pool.total, committed: lent + kept, waiting, wanted: lent + spare };
    return { serial: pool.serial, counted: pool.counted, at, demand };
  }

  async #finishRefill({ serial, counted, at, demand }: Refill): Promise<void> {
    const { clock } = this.#context;
    const { name, cap } = this.#borrower;
    const owner = `pool:${this.#index}`;
    await sleep(clock, at - clock.now());
    const { leases } = await updateNote<Account>(this.#context, name, (stored) => {
      const account = accountAt(stored, clock.now());
      // The account forgets a lease after a day, but the pool's total goes on from where it was.
      account.leases[owner] ??= { reported: counted, held: 0, until: clock.now() };
      if ((account.leases[owner].serial ?? 0) >= serial) return account;
      const lease = { reported: demand.spent, held: 0, until: clock.now() + POOL_LEASE_MS, serial };
      report(account, owner, lease);
      const free = cap ? cap.usd - spentUnder(cap, account) - heldByOthers(account, owner) : 0;
      lease.held = allot(demand, free, 1 / (2 * this.#pools)).held;
      return account;
    });
    const lease = leases[owner];
    await this.#update((pool) => {
      if (pool.serial !== serial || lease?.serial !== serial) return;
      pool.counted = demand.spent;
      pool.limit = lease.reported + lease.held;
      pool.until = lease.until;
      pool.busyUntil = 0;
    });
  }

  /** Returns what `change` returned for the version of the pool that was written. */
  async #update<T>(change: (pool: Pool, now: number) => T): Promise<T> {
    let result: T | undefined;
    await updateNote<Pool>(this.#context, this.#name, (stored) => {
      const now = this.#context.clock.now();
      const pool = { ...NEW_POOL, ...stored, ...accountAt(stored, now, REMEMBER_MEMBER_MS) };
      result = change(pool, now);
      return pool;
    });
    return result as T;
  }
}

function lendable(pool: Pool, member: string, now: number): number {
  return now < pool.until ? pool.limit - pool.total - heldByOthers(pool, member) : 0;
}

/** Whether the account holds money for the pool or has yet to hear of its spend, as after a refill that died. */
function isUnsettled({ limit, total, declared, busyUntil }: Pool, now: number): boolean {
  return limit > declared || total !== declared || (busyUntil > 0 && busyUntil <= now);
}
