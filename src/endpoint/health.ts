import { LONGEST_WAIT_MS } from '../quota/pace.ts';
import type { Reply } from '../tasks/task.ts';

export type Transient = Extract<Reply, { outcome: 'transient' }>;

/** Longer than two minutes, so that a restart or a failover is ridden out. */
const OUTAGE_LIMIT_MS = 150_000;
const UNPROVEN_LIMIT_MS = 4000;
const THROTTLED_LIMIT_MS = 5 * 60_000;
/** A shorter outage may be only failures that came back before the first answers did. */
export const REAL_OUTAGE_MS = 3000;
const ROWS_FOR_OUTAGE = 5;
/** Calls sent this close together met the same endpoint. */
const TOGETHER_MS = 250;

export interface Sending {
  sequence: number;
  at: number;
}

/**
 * Tells a bad row from a bad endpoint. A row is to blame once a call sent after it has been answered.
 * Until then its failures may be the endpoint's, and when several such rows fail, the endpoint is down.
 */
export class Health {
  #sent = 0;
  #failed = 0;
  #lastAnswered: Sending = { sequence: 0, at: -Infinity };
  /** The first sending of each failed row that no answer has overtaken, and whether it was told "unavailable". */
  readonly #blameless = new Map<Sending, boolean>();
  #unreachableAt = 0;
  #downSince: number | undefined;
  /** A row can wait through several. */
  readonly #outages: { from: number; to: number }[] = [];
  #suspectsAnswered = 0;
  /** Whether the endpoint has answered any worker of this run. */
  proven = false;
  throttledSince: number | undefined;

  get downSince(): number | undefined {
    return this.#downSince;
  }

  sending(at: number): Sending {
    return { sequence: ++this.#sent, at };
  }

  answered(sending: Sending, now: number): void {
    this.proven = true;
    this.throttledSince = undefined;
    if (sending.sequence < this.#lastAnswered.sequence) return;
    this.#lastAnswered = sending;
    for (const first of this.#blameless.keys()) {
      if (first.sequence <= sending.sequence) this.#blameless.delete(first);
    }
    if (this.#downSince === undefined) return;
    if (sending.at - this.#downSince >= REAL_OUTAGE_MS)
      this.#outages.push({ from: this.#downSince - TOGETHER_MS, to: now });
    // Failures come back sooner than answers, so a busy endpoint can always look down. It was up when this call was sent.
    this.#downSince = this.#looksDown() ? Math.max(this.#downSince, sending.at) : undefined;
  }

  suspectAnswered(): void {
    this.#suspectsAnswered++;
  }

  /** Once several suspects have been answered, the rest are probably sound too, as in a file with new rows among old. */
  get suspicionHolds(): boolean {
    return this.#suspectsAnswered < ROWS_FOR_OUTAGE;
  }

  /** `first` is the row's first sending, unless the row is under suspicion. Returns a cause if the run should pause. */
  failed(reply: Transient, sending: Sending, first: Sending | undefined, now: number): string | undefined {
    const { retryAfterMs = 0 } = reply;
    if (retryAfterMs > LONGEST_WAIT_MS) return comeBackLater(reply.message, retryAfterMs);
    this.#failed++;
    if (reply.cause === 'unreachable') this.#unreachableAt = Math.max(this.#unreachableAt, sending.sequence);
    else if (first && first.sequence > this.#lastAnswered.sequence)
      this.#blameless.set(first, reply.cause === 'unavailable');
    if (!this.#looksDown()) return undefined;

    this.#downSince ??= now;
    const neverAnswered = !this.proven && this.#failed >= 0.9 * this.#sent;
    if (now - this.#downSince < (neverAnswered ? UNPROVEN_LIMIT_MS : OUTAGE_LIMIT_MS)) return undefined;
    const rows =
      reply.cause === 'unreachable' ? '' : ' If these rows cause it, set maxErrorRate: 1 to record them as errors.';
    const seconds = Math.round((now - this.#downSince) / 1000);
    return `The endpoint has failed every call for ${seconds} s (${reply.message}). Check its address and that it is up.${rows}`;
  }

  /** Returns a cause if the run should pause. */
  throttled(message: string, retryAfterMs: number, now: number): string | undefined {
    this.throttledSince ??= now;
    if (retryAfterMs > LONGEST_WAIT_MS) return comeBackLater(message, retryAfterMs);
    if (now - this.throttledSince < THROTTLED_LIMIT_MS) return undefined;
    return `Every call has been throttled for ${THROTTLED_LIMIT_MS / 60_000} minutes (${message}). Check the account's quota.`;
  }

  /** Whether a failure at that time was the endpoint's, and so costs the row no attempt. */
  excuses(failedAt: number): boolean {
    if (this.#downSince !== undefined && failedAt >= this.#downSince - TOGETHER_MS) return true;
    return this.#outages.some(({ from, to }) => failedAt >= from && failedAt <= to);
  }

  #looksDown(): boolean {
    if (this.#unreachableAt > this.#lastAnswered.sequence || this.#blameless.size >= ROWS_FOR_OUTAGE) return true;
    return [...this.#blameless].some(
      ([first, unavailable]) => unavailable && first.at > this.#lastAnswered.at + TOGETHER_MS,
    );
  }
}

function comeBackLater(message: string, waitMs: number): string {
  return `The provider asks to wait ${Math.ceil(waitMs / 60_000)} minutes (${message}). Come back then.`;
}
