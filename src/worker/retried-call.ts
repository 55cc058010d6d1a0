import pRetry from 'p-retry';
import { sleep } from '../clock.ts';
import { backoffMs } from '../endpoint/backoff.ts';
import { REAL_OUTAGE_MS, type Sending, type Transient } from '../endpoint/health.ts';
import { type Exchange, type SenderParts, sendOnce } from '../endpoint/sender.ts';
import type { Job } from '../job/job.ts';
import type { RowError } from '../table/row-result.ts';
import { type Size, totalSize } from '../tasks/request.ts';
import type { Reply, Usage } from '../tasks/task.ts';
import type { CallResult } from './call-result.ts';
import type { ErrorRate } from './error-rate.ts';
import type { WorkItem } from './work-item.ts';

export interface CallerParts extends SenderParts {
  job: Job;
  random: () => number;
  errorRate: ErrorRate;
}

/** While the endpoint is down, rows keep asking at about this interval, so that its return is noticed soon. */
const OUTAGE_BACKOFF_MS = 8000;

class TryAgain extends Error {
  readonly waitMs: number;

  constructor(waitMs: number) {
    super('The attempt failed.');
    this.waitMs = waitMs;
  }
}

/** One group of items, from its first attempt to its last. */
export class RetriedCall {
  readonly #parts: CallerParts;
  readonly #items: WorkItem[];
  readonly #size: Size;
  readonly #keep: (result: CallResult) => Promise<void>;
  readonly #earlierFailures: number;
  readonly #failedAt: number[] = [];
  #lastFailure: Transient | undefined;
  #first: Sending | undefined;
  #attempts: number;
  #calls: number;
  #throttles = 0;
  /** A billed failure that is being asked again. It stands if nothing better comes, so that it is not bought anew. */
  #firstAnswer: Pick<CallResult, 'reply' | 'latencyMs'> | undefined;
  #usage: Usage | undefined;
  #costUsd: number | null = 0;
  #kept = false;

  /** `keep` runs while the call still counts as in flight, so `concurrency` also bounds what a kill can lose. */
  constructor(parts: CallerParts, items: WorkItem[], keep: (result: CallResult) => Promise<void>) {
    this.#parts = parts;
    this.#items = items;
    this.#size = totalSize(items.map(({ request }) => request));
    this.#keep = keep;
    this.#earlierFailures = this.#attempts = this.#calls = items[0]?.failures ?? 0;
  }

  /** Takes over the bill of a larger group that failed, so that the summary misses none of it. */
  inherit({ calls, usage, costUsd }: CallResult): void {
    this.#calls += calls;
    this.#addToBill(usage, costUsd);
  }

  /** False when the worker stopped first. */
  async run(): Promise<boolean> {
    try {
      // Most calls end here, and are spared the setting up of a retry loop.
      await this.#attempt();
    } catch (error) {
      await this.#waitAfter(error);
      // The count and the waits are ours: an outage or a 429 costs no attempt, and a stop must cut a wait short.
      const onFailedAttempt = ({ error }: { error: Error }): Promise<void> => this.#waitAfter(error);
      await pRetry(() => this.#attempt(), { retries: Infinity, minTimeout: 0, onFailedAttempt });
    }
    if (!this.#kept && this.#firstAnswer) await this.#finish(this.#firstAnswer.reply, this.#firstAnswer.latencyMs);
    if (!this.#kept) for (const item of this.#items) item.failures = this.#charged();
    return this.#kept;
  }

  async #waitAfter(error: unknown): Promise<void> {
    if (!(error instanceof TryAgain)) throw error;
    await sleep(this.#parts.clock, error.waitMs, this.#parts.stop.signal);
  }

  async #attempt(): Promise<void> {
    const { stop, concurrency, limiter, errorRate } = this.#parts;
    if (stop.reason) return;
    if (this.#attempts >= this.#parts.job.retry.attempts && (await this.#isExhausted()))
      return this.#giveUp(this.#exhaustion());

    await concurrency.acquire();
    try {
      const excess = limiter.excess(this.#size.roughTokens);
      if (excess) return await this.#giveUp({ kind: 'too_long', message: excess, http_status: null, raw: null });
      const exchange = await sendOnce(this.#parts, this.#items, this.#size, () => {
        if (!this.#first) errorRate.count(this.#items.length);
      });
      if (exchange) await this.#handle(exchange);
    } catch (error) {
      // Before the place is given to another call, whose answer could not be recorded either.
      if (!(error instanceof TryAgain)) stop.fail(error);
      throw error;
    } finally {
      concurrency.release();
    }
  }

  #handle({ reply, sending, latencyMs, costUsd }: Exchange): Promise<void> | undefined {
    const { clock, stop, health, random } = this.#parts;
    this.#first ??= sending;
    this.#calls++;
    switch (reply.outcome) {
      case 'fatal':
        stop.pause(reply.message);
        return undefined;
      case 'throttled': {
        const cause = health.throttled(reply.message, reply.retryAfterMs ?? 0, clock.now());
        if (cause) stop.pause(cause);
        throw new TryAgain(backoffMs(++this.#throttles, reply.retryAfterMs, random));
      }
      case 'transient':
        throw new TryAgain(this.#noteFailure(reply, sending));
      default:
        health.answered(sending, clock.now());
        if (reply.outcome === 'answered' && this.#items[0]?.suspect) health.suspectAnswered();
        this.#attempts++;
        this.#addToBill(reply.usage, costUsd);
        if (reply.outcome === 'failed' && reply.askAgain && !this.#firstAnswer) {
          this.#firstAnswer = { reply, latencyMs };
          throw new TryAgain(0);
        }
        return this.#finish(reply, latencyMs);
    }
  }

  /** Returns how long to wait. */
  #noteFailure(reply: Transient, sending: Sending): number {
    const { job, clock, stop, cutOff, health, concurrency, random } = this.#parts;
    const now = clock.now();
    if (reply.cause === 'crowded' && concurrency.lower(sending.at, now))
      return backoffMs(1, reply.retryAfterMs, random);

    this.#attempts++;
    this.#failedAt.push(now);
    this.#lastFailure = reply;
    if (cutOff.aborted) return 0;

    const suspect = job.maxErrorRate === 1 || (this.#items[0]?.suspect && health.suspicionHolds);
    const cause = health.failed(reply, sending, suspect ? undefined : this.#first, now);
    if (cause) stop.pause(cause);
    const waitMs = backoffMs(this.#attempts, reply.retryAfterMs, random);
    if (health.downSince === undefined) return this.#charged() >= job.retry.attempts ? 0 : waitMs;
    return Math.max(reply.retryAfterMs ?? 0, Math.min(waitMs, OUTAGE_BACKOFF_MS * (0.5 + random())));
  }

  async #isExhausted(): Promise<boolean> {
    const { job, clock, stop, health } = this.#parts;
    const since = health.downSince ?? -Infinity;
    // What looks like an outage for a moment may be this row's own failure, so let it show itself first.
    while (!stop.reason && health.downSince !== undefined && clock.now() - since < REAL_OUTAGE_MS)
      await sleep(clock, 50, stop.signal);
    return this.#charged() >= job.retry.attempts;
  }

  #charged(): number {
    return this.#earlierFailures + this.#failedAt.filter((at) => !this.#parts.health.excuses(at)).length;
  }

  #exhaustion(): RowError {
    const last = this.#lastFailure;
    const cause = last?.message ?? "no reply came before the function's time limit";
    const message = `Gave up after ${this.#attempts} attempt${this.#attempts === 1 ? '' : 's'}: ${cause}`;
    return { kind: 'attempts_exhausted', message, http_status: last?.status ?? null, raw: last?.raw ?? null };
  }

  #addToBill(usage: Usage | undefined, costUsd: number | null): void {
    this.#costUsd = this.#costUsd === null || costUsd === null ? null : this.#costUsd + costUsd;
    const earlier = this.#usage;
    this.#usage =
      earlier && usage
        ? {
            inputTokens: earlier.inputTokens + usage.inputTokens,
            outputTokens: earlier.outputTokens + usage.outputTokens,
          }
        : (usage ?? earlier);
  }

  #giveUp(error: RowError): Promise<void> {
    return this.#finish({ outcome: 'failed', error, billed: this.#firstAnswer !== undefined }, null);
  }

  #finish(reply: Extract<Reply, { outcome: 'answered' | 'failed' }>, latencyMs: number | null): Promise<void> {
    this.#kept = true;
    const bill = { attempts: this.#attempts, calls: this.#calls, usage: this.#usage, costUsd: this.#costUsd };
    return this.#keep({ reply, latencyMs, ...bill });
  }
}
