import { sleep } from '../clock.ts';
import { type QuotaContext, updateNote } from '../stores/notes.ts';
import { type Account, accountAt, budgetReached, type Cap, heldByOthers, report, spentUnder } from './spend.ts';

const LEASE_MS = 30_000;
const POLL_MS = 100;

export interface BudgetOptions {
  name: string;
  owner: string;
  /** Without a cap the spend is still counted, for a budget that is set later. */
  cap: Cap | undefined;
  signal: AbortSignal;
  /** Expected to abort the signal. */
  onReached(message: string): void;
  onFailure(error: unknown): void;
}

/** One worker's part of a budget. It leases money in blocks, and reserves each call's worst case out of its block. */
export class Budget {
  readonly #context: QuotaContext;
  readonly #options: BudgetOptions;
  readonly #waiting: { usd: number; resolve(granted: boolean): void }[] = [];
  #spent = 0;
  #reported = 0;
  #reserved = 0;
  #calls = 0;
  /** How high spent plus reserved may go, and until when. */
  #allowance = { usd: 0, until: 0 };
  #syncing: Promise<unknown> = Promise.resolve();
  #serving = false;

  constructor(context: QuotaContext, options: BudgetOptions) {
    this.#context = context;
    this.#options = options;
  }

  get capped(): boolean {
    return this.#options.cap !== undefined;
  }

  /** Resolves with false if the worker stops first. After true, call `settle`. */
  reserve(worstUsd: number): boolean | Promise<boolean> {
    if (!this.#options.cap) return true;
    if (this.#waiting.length === 0 && this.#tryReserve(worstUsd)) return true;
    return new Promise((resolve) => {
      this.#waiting.push({ usd: worstUsd, resolve });
      if (!this.#serving) this.#serve().catch(this.#options.onFailure);
    });
  }

  settle(worstUsd: number, paidUsd: number): void {
    this.#spent += paidUsd;
    if (!this.#options.cap) return;
    this.#reserved = --this.#calls === 0 ? 0 : this.#reserved - worstUsd;
    this.#grant();
  }

  /** Reports the spend and renews the lease. */
  async heartbeat(): Promise<void> {
    if (this.#spent !== this.#reported || this.#allowance.usd > this.#spent) await this.#sync();
  }

  async close(): Promise<void> {
    await this.#syncing;
    if (this.#spent === 0 && this.#allowance.until === 0) return;
    const { name, owner } = this.#options;
    await updateNote<Account>(this.#context, name, (stored) => {
      const account = accountAt(stored, this.#context.clock.now());
      report(account, owner, { reported: this.#spent, held: 0, until: this.#context.clock.now() });
      return account;
    });
    // In a write of its own: while the lease stands, repeating the report above adds nothing.
    await updateNote<Account>(this.#context, name, (stored) => {
      const account = accountAt(stored, this.#context.clock.now());
      delete account.leases[owner];
      return account;
    });
  }

  async #serve(): Promise<void> {
    const { cap, owner, signal, onReached } = this.#options;
    this.#serving = true;
    try {
      while (cap && this.#waiting.length > 0 && !signal.aborted) {
        const wasIdle = this.#calls === 0;
        const before = this.#waiting[0];
        const account = await this.#sync();
        if (this.#waiting[0] !== before) continue;
        // A batch holds its share for hours, which is too long to wait for.
        const settlingSoon = heldByOthers(account, owner, this.#context.clock.now() + 2 * LEASE_MS);
        if (wasIdle && settlingSoon === 0) onReached(budgetReached(cap, account));
        else await sleep(this.#context.clock, POLL_MS * (1 + this.#context.random()), signal);
      }
    } finally {
      this.#serving = false;
      for (const { resolve } of this.#waiting.splice(0)) resolve(false);
    }
  }

  #sync(): Promise<Account> {
    const sync = this.#syncing.then(async () => {
      // The lease may shrink, so nothing more is granted until the new one is known.
      this.#allowance.usd = 0;
      const { name, owner } = this.#options;
      const account = await updateNote<Account>(this.#context, name, (stored) => this.#withNewLease(stored));
      const { reported = 0, held = 0, until = 0 } = account.leases[owner] ?? {};
      this.#reported = reported;
      this.#allowance = { usd: reported + held, until };
      this.#grant();
      return account;
    });
    this.#syncing = sync.catch(() => undefined);
    return sync;
  }

  #withNewLease(stored: Account | undefined): Account {
    const { cap, owner } = this.#options;
    const now = this.#context.clock.now();
    const account = accountAt(stored, now);
    const lease = { reported: this.#spent, held: this.#reserved, until: now + LEASE_MS };
    report(account, owner, lease);
    if (!cap) return account;

    // Only whole calls are leased, or two workers could each sit on half of the last one.
    const free = cap.usd - spentUnder(cap, account) - heldByOthers(account, owner);
    for (const { usd } of this.#waiting) {
      if (lease.held + usd > free) return account;
      lease.held += usd;
    }
    // Some to spare saves writes. It stays small, because a killed worker's lease is lost.
    lease.held += Math.max(0, Math.min(lease.held / 2, (free - lease.held) / 20));
    return account;
  }

  #grant(): void {
    while (this.#waiting[0] && this.#tryReserve(this.#waiting[0].usd)) this.#waiting.shift()?.resolve(true);
  }

  #tryReserve(usd: number): boolean {
    const roundingError = 1e-12 * this.#allowance.usd;
    if (this.#spent + this.#reserved + usd > this.#allowance.usd + roundingError) return false;
    if (this.#context.clock.now() >= this.#allowance.until) return false;
    this.#reserved += usd;
    this.#calls++;
    return true;
  }
}
