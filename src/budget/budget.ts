import { sleep } from '../clock.ts';
import type { QuotaContext } from '../stores/notes.ts';
import type { LeaseGrant, LeaseRequest, Lender } from './lease.ts';
import { lenderFor } from './lender.ts';
import { Margin } from './margin.ts';
import type { Borrower } from './pool.ts';
import type { Pricing } from './pricing.ts';
import { budgetReached, leftUnder } from './spend.ts';

const POLL_MS = 100;

export interface BudgetOptions extends Borrower {
  /** How many workers the run has. */
  workers: number;
  signal: AbortSignal;
  /** Expected to abort the signal. */
  onReached(message: string): void;
  onFailure(error: unknown): void;
}

/** The money that is set aside for one call. */
export interface Reservation {
  readonly worstUsd: number;
  readonly margin: Margin;
  usd: number;
}

/** One worker's part of a budget. It leases money in blocks, and reserves each call's worst case out of its block. */
export class Budget {
  /** How often `heartbeat` is to be called. A big fleet reports less often, and out of step. */
  readonly heartbeatMs: number;
  readonly #context: QuotaContext;
  readonly #options: BudgetOptions;
  readonly #lender: Lender;
  readonly #margins = new Map<Pricing, Margin>();
  readonly #waiting: { call: Reservation; resolve(call: Reservation | undefined): void }[] = [];
  readonly #inFlight = new Set<Reservation>();
  #spent = 0;
  #reserved = 0;
  /** How high spent plus reserved may go, and until when. */
  #allowance = { usd: 0, until: 0 };
  /** What was left of the whole budget when a call last had to wait for money. */
  #leftUsd = Infinity;
  /** The last renewal of the lease, and the most that has been reserved since. They size the next lease. */
  #last: { at: number; spent: number; peak: number };
  #sharers: number;
  #nextRenewalAt: number;
  #renewing: Promise<unknown> = Promise.resolve();
  #isSharingMargin = false;
  #isRenewingForCalls = false;

  constructor(context: QuotaContext, options: BudgetOptions) {
    const lender = lenderFor(context, options, options.workers);
    this.#context = context;
    this.#options = options;
    this.#lender = lender;
    this.#sharers = lender.sharers;
    this.#last = { at: context.clock.now(), spent: 0, peak: 0 };
    this.#nextRenewalAt = context.clock.now() + this.#gapMs * context.random();
    this.heartbeatMs = Math.min(10_000, 1000 + 200 * options.workers) * (0.75 + context.random() / 2);
  }

  get capped(): boolean {
    return this.#options.cap !== undefined;
  }

  /** For a capped budget. Resolves with nothing if the worker stops first; a reservation must be settled. */
  reserve(pricing: Pricing, worstUsd: number): Reservation | Promise<Reservation | undefined> {
    const margin = this.#margins.get(pricing) ?? new Margin(this.#context, this.#options.name, pricing);
    this.#margins.set(pricing, margin);
    const call = { worstUsd, margin, usd: 0 };
    if (this.#waiting.length === 0 && this.#tryReserve(call)) return call;
    return new Promise((resolve) => {
      this.#waiting.push({ call, resolve });
      if (!this.#isRenewingForCalls) this.#renewWhileCallsWait().catch(this.#options.onFailure);
    });
  }

  /** Counts a call's bill, which is undefined if there was none. A bill that is `unknown` counts at its worst. */
  settle(call: Reservation | undefined, bill: number | 'unknown' | undefined): void {
    if (typeof bill === 'number') this.#spent += bill;
    if (!call) return;
    if (bill === 'unknown') this.#spent += call.margin.raised(call.worstUsd);
    this.#inFlight.delete(call);
    this.#reserved = this.#inFlight.size === 0 ? 0 : this.#reserved - call.usd;
    if (typeof bill === 'number' && call.margin.learn(call.worstUsd, bill).hasNews) this.#shareMargin();
    this.#admitWaiting();
  }

  /** Reports the spend and renews the lease. */
  async heartbeat(): Promise<void> {
    if (this.#spent > 0 || this.#allowance.until > 0) await this.#renew();
  }

  async close(): Promise<void> {
    const { owner } = this.#options;
    await this.#renewing;
    // The workers of a run tend to end together, so each waits a random time before its last write.
    if (this.#gapMs > POLL_MS) await sleep(this.#context.clock, this.#gapMs * this.#context.random());
    await this.#lender.close(this.#spent);
    for (const margin of this.#margins.values()) {
      if (margin.hasNews || margin.needsFirstBill) await margin.share({ owner, wantsToCall: false });
    }
  }

  /**
   * The mean time between this worker's renewals. Both the size of a note and the number of its writes grow with the
   * workers that share it, so the gap grows with their square to keep the write units level.
   */
  get #gapMs(): number {
    return 2.5 * (this.#sharers ** 2 - 1);
  }

  /**
   * A bill has raised the margin. Calls in flight may be billed as high, so this raises their reservations, and renews
   * the lease at once to pass the margin on to other workers.
   */
  #shareMargin(): void {
    this.#raiseReservations();
    if (this.#isSharingMargin) return;
    this.#isSharingMargin = true;
    this.#renew().catch(this.#options.onFailure);
  }

  #raiseReservations(): void {
    for (const call of this.#inFlight) {
      const usd = Math.max(call.usd, call.margin.reservation(call.worstUsd, this.#leftUsd));
      this.#reserved += usd - call.usd;
      call.usd = usd;
    }
  }

  /** Renews the lease until no call waits for money, or until the budget cannot cover the next. */
  async #renewWhileCallsWait(): Promise<void> {
    const { clock, random } = this.#context;
    const { cap, signal, onReached } = this.#options;
    this.#isRenewingForCalls = true;
    try {
      while (cap && this.#waiting[0] && !signal.aborted) {
        const { call } = this.#waiting[0];
        const wasIdle = this.#inFlight.size === 0;
        const { shortIn } = await this.#renew(signal);
        if (this.#waiting[0]?.call !== call) continue;
        const next = { usd: call.margin.raised(call.worstUsd), now: clock.now() };
        if (wasIdle && shortIn && next.usd > this.#leftUsd) onReached(budgetReached(cap, shortIn, next));
        else await sleep(clock, POLL_MS * (1 + random()), signal);
      }
    } finally {
      this.#isRenewingForCalls = false;
      for (const { resolve } of this.#waiting.splice(0)) resolve(undefined);
    }
  }

  /** Renewals take turns. One that is still waiting for its turn when `signal` aborts is dropped. */
  #renew(signal?: AbortSignal): Promise<Partial<LeaseGrant>> {
    const { clock, random } = this.#context;
    const { owner, cap } = this.#options;
    const renewal = this.#renewing.then(async () => {
      if (this.#nextRenewalAt > clock.now()) await sleep(clock, this.#nextRenewalAt - clock.now(), signal);
      if (signal?.aborted) return {};
      this.#isSharingMargin = false;
      const wantsToCall = this.#waiting.length + this.#inFlight.size > 0;
      for (const margin of this.#margins.values()) await margin.share({ owner, wantsToCall });
      this.#raiseReservations();

      const kept = this.#shrinkAllowance();
      const grant = await this.#lender.renew(() => this.#demand(kept));
      const { reported, held, until } = grant.lease;
      this.#allowance = { usd: reported + held, until };
      this.#last = { at: clock.now(), spent: reported, peak: this.#reserved };
      this.#sharers = Math.max(1, grant.sharers);
      this.#nextRenewalAt = clock.now() + this.#gapMs * (0.5 + random());
      this.#admitWaiting();
      if (cap && grant.shortIn) this.#leftUsd = leftUnder(cap, grant.shortIn, clock.now());
      return grant;
    });
    this.#renewing = renewal.catch(() => undefined);
    return renewal;
  }

  /**
   * Limits spending while a renewal is under way, since the new lease may be smaller. A busy worker keeps half of its
   * spare money, which the new lease is sure to cover. Any other keeps none.
   */
  #shrinkAllowance(): number {
    const { usd, until } = this.#allowance;
    const isBusy = this.#waiting.length === 0 && this.#last.peak > 0 && this.#context.clock.now() < until;
    this.#allowance.usd = isBusy ? Math.min(usd, (usd + this.#spent + this.#reserved) / 2) : 0;
    return this.#allowance.usd;
  }

  #demand(keptAllowance: number): LeaseRequest {
    const spent = this.#spent;
    if (!this.capped) return { spent, committed: 0, waiting: [], wanted: 0 };
    const waiting = this.#waiting
      .filter(({ call }, place) => this.#inFlight.size + place < call.margin.maxCalls)
      .map(({ call }) => call.margin.reservation(call.worstUsd, this.#leftUsd));
    const atOnce = Math.max(
      this.#last.peak,
      waiting.reduce((sum, usd) => sum + usd, this.#reserved),
    );
    // Ask for room to make more calls at once, and for more room if renewals are far apart. Add what will be spent
    // until the next heartbeat.
    const perMs = Math.max(0, spent - this.#last.spent) / Math.max(1000, this.#context.clock.now() - this.#last.at);
    const wanted = atOnce * (1.5 + this.#gapMs / 1000) + 1.5 * perMs * this.heartbeatMs;
    return { spent, committed: Math.max(this.#reserved, keptAllowance - spent), waiting, wanted };
  }

  #admitWaiting(): void {
    for (let next = this.#waiting[0]; next && this.#tryReserve(next.call); next = this.#waiting[0]) {
      this.#waiting.shift();
      next.resolve(next.call);
    }
  }

  #tryReserve(call: Reservation): boolean {
    const usd = call.margin.reservation(call.worstUsd, this.#leftUsd);
    const roundingError = 1e-12 * this.#allowance.usd;
    if (this.#spent + this.#reserved + usd > this.#allowance.usd + roundingError) return false;
    if (this.#inFlight.size >= call.margin.maxCalls || this.#context.clock.now() >= this.#allowance.until) return false;
    call.usd = usd;
    this.#inFlight.add(call);
    this.#reserved += usd;
    this.#last.peak = Math.max(this.#last.peak, this.#reserved);
    return true;
  }
}
