import { type Failure, isRejection, mayPass } from './failure.ts';
import type { FailureKind, FaultEvidence, LatestAnswer } from './fault.ts';

/** Longer than two minutes, so that a restart or a failover is ridden out. */
const OUTAGE_LIMIT_MS = 150_000;
/** An endpoint that has never answered is more likely to be a wrong address than to be restarting. */
const UNPROVEN_LIMIT_MS = 4000;
const THROTTLED_LIMIT_MS = 5 * 60_000;
const ROWS_FOR_OUTAGE = 5;

/** The `sequence` of a call that an earlier invocation sent. This worker's own begin at 1. */
export const BEFORE_INVOCATION = 0;

/** A call's place in the order in which this worker sent them. */
export interface Sending {
  sequence: number;
  at: number;
}

/** What a worker's next invocation needs to know of the endpoint. It is stored with an unfinished chunk. */
export interface HealthSnapshot {
  /** When the first failure since the latest answer came. */
  failingSince?: number;
  /** `suspected` while rows fail and none is answered, and `confirmed` once a control request has failed too. */
  outage?: 'suspected' | 'confirmed';
  /** When a flex tier first had no room, since the latest answer. */
  busySince?: number;
}

/** The record of one endpoint's answers and failures, from which the evidence for `whoseFault` is read. */
export class Health {
  #sent = 0;
  #lastAnswered: Sending = { sequence: BEFORE_INVOCATION, at: -Infinity };
  /** The send time of the latest call for which another worker of this run got an answer. */
  #answeredElsewhereAt = -Infinity;
  /**
   * The rows that are failing, by kind of failure. Each is known by its first failed call, and is dropped once a call
   * sent after that one is answered.
   */
  readonly #failing = { passing: new Set<Sending>(), refused: new Set<Sending>(), rejected: new Set<Sending>() };
  /** The first failed calls of rows that were rejected while many others failed too. */
  readonly #inStreak = new WeakSet<Sending>();
  #state: HealthSnapshot = {};

  inFlight = 0;
  /** Whether the endpoint has answered any worker of this run. */
  proven = false;
  /** Whether the ledger holds answers to this job, which shows that its address was right once. */
  answeredBefore = false;
  /** When the latest outage ended. Failures before then cost a row no attempt. */
  recoveredAt = -Infinity;
  /** The latest failure that waiting may mend. */
  latestFailure: (Failure & { at: number }) | undefined;
  /** How many calls were answered, and how many 429s those had met on the way. */
  readonly totals = { answers: 0, throttles: 0 };

  get failingSince(): number | undefined {
    return this.#state.failingSince;
  }

  get isDown(): boolean {
    return this.#state.outage !== undefined;
  }

  get lastAnsweredAt(): number {
    return this.#lastAnswered.at;
  }

  /** Whether most of the rows that are failing have failures that waiting may mend. */
  get looksLikeOutage(): boolean {
    const { passing, refused, rejected } = this.#failing;
    return passing.size > refused.size + rejected.size;
  }

  /** Whether the endpoint has done nothing but fail for so long that the run should pause, unless rows are to blame. */
  get isOutOfPatience(): boolean {
    if (!this.latestFailure || this.failingSince === undefined) return false;
    const { kind, saysDown, at } = this.latestFailure;
    const mayReturn = this.proven || (this.answeredBefore && saysDown);
    const limitMs = kind === 'throttle' ? THROTTLED_LIMIT_MS : mayReturn ? OUTAGE_LIMIT_MS : UNPROVEN_LIMIT_MS;
    return at - this.failingSince >= limitMs;
  }

  /** Notes that a flex tier has no room, and says for how long it has answered nothing. */
  busyFor(now: number): number {
    this.#state.busySince = Math.max(this.#state.busySince ?? now, this.#answeredElsewhereAt);
    return now - this.#state.busySince;
  }

  sending(at: number): Sending {
    return { sequence: ++this.#sent, at };
  }

  answered(sending: Sending, now: number, isControl: boolean): void {
    this.proven = true;
    this.totals.answers++;
    this.#state.failingSince = this.#state.busySince = undefined;
    if (sending.sequence < this.#lastAnswered.sequence) return;
    this.#lastAnswered = sending;
    const stillFailing = this.#forgetOvertaken();
    if (!this.isDown || this.#areMany(stillFailing, ROWS_FOR_OUTAGE)) return;
    // If the first control request is answered, it was the rows that were failing, and there has been no outage.
    if (!isControl || this.#state.outage === 'confirmed') this.recoveredAt = now;
    this.#state.outage = undefined;
  }

  /** Takes in another worker's answer to a call that was sent at that time. */
  answeredElsewhere(sentAt: number): void {
    if (sentAt <= this.#answeredElsewhereAt) return;
    this.#answeredElsewhereAt = sentAt;
    this.#forgetOvertaken();
    if (sentAt > (this.failingSince ?? Infinity)) this.#state = {};
  }

  /** `first` is the row's first failed call, if the row is to count among those that are failing. */
  failed(failure: Failure, first: Sending | undefined, now: number): void {
    const { kind } = failure;
    if (first) this.forget(first);
    if (first && !this.hasAnsweredAfter(first)) {
      this.#failing[mayPass(kind) ? 'passing' : isRejection(kind) ? 'rejected' : 'refused'].add(first);
    }
    const { passing, rejected } = this.#failing;
    if (this.#areMany(passing.size + rejected.size, ROWS_FOR_OUTAGE)) {
      for (const row of rejected) this.#inStreak.add(row);
    }
    if (!mayPass(kind)) return;
    this.latestFailure = { ...failure, at: now };
    this.#state.failingSince ??= now;
    if (kind === 'unreachable' || this.#areMany(this.#failing.passing.size, ROWS_FOR_OUTAGE)) this.suspectOutage();
  }

  suspectOutage(): void {
    this.#state.outage ??= 'suspected';
  }

  confirmOutage(): void {
    this.#state.outage = 'confirmed';
  }

  /** Takes the row whose first failed call this was off the rows that are failing. */
  forget(first: Sending): void {
    for (const rows of Object.values(this.#failing)) rows.delete(first);
  }

  /** Whether this call was rejected in what may have been a short outage. */
  wasInStreak(first: Sending): boolean {
    return this.#inStreak.has(first);
  }

  hasAnsweredAfter({ sequence, at }: Sending): boolean {
    return this.#lastAnswered.sequence > sequence || this.#answeredElsewhereAt > at;
  }

  latestAnswer(first: Sending, last: Sending, wasLastTry: boolean): LatestAnswer {
    if (this.hasAnsweredAfter(last)) return 'after_last_failure';
    if (wasLastTry) return 'before_last_try';
    if (this.hasAnsweredAfter(first)) return 'after_first_failure';
    return this.proven ? 'earlier_in_run' : this.answeredBefore ? 'earlier_run' : 'none';
  }

  /**
   * How many other rows are failing, where `threshold` or more count as many. Their 4xx replies say nothing about a 5xx
   * or a refusal, and are then left out.
   */
  othersFailing(first: Sending, kind: FailureKind, threshold: number): FaultEvidence['othersFailing'] {
    const { passing, refused, rejected } = this.#failing;
    const sets = isRejection(kind) ? [passing, refused, rejected] : [passing, refused];
    const count = sets.reduce((sum, rows) => sum + rows.size, 0);
    if (this.#areMany(count, threshold)) return 'many';
    return count > (sets.some((rows) => rows.has(first)) ? 1 : 0) ? 'few' : 'none';
  }

  snapshot(): HealthSnapshot {
    const { failingSince, outage, busySince } = this.#state;
    return { failingSince, busySince, outage: outage ?? (this.#failing.passing.size > 0 ? 'suspected' : undefined) };
  }

  restore({ failingSince, outage, busySince }: HealthSnapshot): void {
    this.#state = { failingSince, outage, busySince };
  }

  /** Failures come back sooner than answers, so they mean little while most calls are still out. */
  #areMany(failing: number, threshold: number): boolean {
    return failing >= threshold && failing >= this.inFlight;
  }

  /** Drops the rows whose first failure an answer has followed. Returns how many others are left that may pass. */
  #forgetOvertaken(): number {
    const { passing, refused, rejected } = this.#failing;
    if (passing.size + refused.size + rejected.size === 0) return 0;
    for (const rows of [passing, refused, rejected]) {
      for (const first of rows) if (this.hasAnsweredAfter(first)) rows.delete(first);
    }
    return passing.size;
  }
}
