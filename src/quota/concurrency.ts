import { socketAllowance } from '../net/sockets.ts';

const DEFAULT_INITIAL = 256;
const DEFAULT_MAX = 4096;
/** A queue shorter than this harms no server. It is usually our own event loop, which runs fastest with few calls. */
const HARMLESS_LATENCY_MS = 250;
const FEW_CALLS = 64;
const MIN_ROUND_CALLS = 24;
const MIN_ROUND_MS = 200;
const REST_MS = 30_000;

/** The calls by which one limit is judged. */
export interface Round {
  /** Calls to let by first: those that fill a raised limit still meet the old queue. */
  skip: number;
  startedAt: number | undefined;
  sent: number;
  /** How many were sent while the limit held others back. */
  crowded: number;
  latencies: number[];
}

interface Measured {
  limit: number;
  latency: number;
  looksQueued: boolean;
}

/**
 * The number of calls in flight. Unless it is fixed, it doubles while that adds throughput and halves while a
 * server only queues. Throughput is calls in flight over latency, so only latency has to be watched.
 */
export class Concurrency {
  readonly #max: number;
  readonly #fixed: boolean;
  readonly #waiting: (() => void)[] = [];
  #limit: number;
  #taken = 0;
  #onWire = 0;
  #round = newRound(0);
  #previous: Measured | undefined;
  #fastest = Infinity;
  /** A latency that has proved to be the server's own, and no queue. */
  #ownLatency = 0;
  #restUntil = 0;
  #loweredAt = -Infinity;

  constructor({
    fixed,
    initial = DEFAULT_INITIAL,
    max = DEFAULT_MAX,
  }: { fixed?: number; initial?: number; max?: number }) {
    this.#fixed = fixed !== undefined;
    this.#max = Math.min(fixed ?? max, socketAllowance());
    this.#limit = Math.min(fixed ?? initial, this.#max);
  }

  get limit(): number {
    return this.#limit;
  }

  /** A place is held from before the quota slot until the answer is recorded. */
  acquire(): Promise<void> | undefined {
    if (this.#taken >= this.#limit) return new Promise((resolve) => this.#waiting.push(resolve));
    this.#taken++;
    return undefined;
  }

  release(): void {
    this.#taken--;
    this.#admit();
  }

  /** Returns the round that this call is measured in, if any. `paced` calls also wait for a quota. */
  sending(now: number, paced: boolean): Round | undefined {
    const round = this.#round;
    this.#onWire++;
    if (this.#fixed || round.skip-- > 0 || this.#isFull(round, now)) return undefined;
    round.startedAt ??= now;
    round.sent++;
    if (paced ? this.#onWire >= 0.7 * this.#limit : this.#waiting.length > 0) round.crowded++;
    return round;
  }

  /** `latency` is undefined for a call that the server did not work on. */
  observe(round: Round | undefined, latency: number | undefined, now: number): void {
    this.#onWire--;
    if (latency !== undefined) this.#fastest = Math.min(this.#fastest, latency);
    if (latency !== undefined) round?.latencies.push(latency);
    else if (round) round.sent--;
    const { sent, latencies } = this.#round;
    // Most of the round is enough for its median, so a straggler holds nothing up.
    if (this.#isFull(this.#round, now) && latencies.length > 0.75 * sent) this.#endRound(now);
  }

  /** The server could not hold a call sent at `sentAt`. Returns false if that call was alone already. */
  lower(sentAt: number, now: number): boolean {
    if (sentAt <= this.#loweredAt) return true;
    if (this.#limit === 1) return false;
    this.#loweredAt = now;
    this.#restUntil = now + REST_MS;
    this.#previous = undefined;
    this.#setLimit(Math.min(this.#limit, this.#onWire + 1) / 2);
    return true;
  }

  #isFull({ sent, startedAt }: Round, now: number): boolean {
    return sent >= Math.max(MIN_ROUND_CALLS, this.#limit / 2) && now - (startedAt ?? now) >= MIN_ROUND_MS;
  }

  #endRound(now: number): void {
    const limit = this.#limit;
    const { sent, crowded, latencies } = this.#round;
    const latency = Math.max(1, latencies.sort((a, b) => a - b)[Math.floor(sent / 2)] ?? 0);
    const previous = this.#previous;
    // In a queue even the quickest call is slow, which a long tail of latencies does not explain.
    const looksQueued = (latencies[0] ?? 0) > 4 * this.#fastest && latency > 3 * this.#ownLatency;
    const measured = { limit, latency, looksQueued };
    this.#previous = measured;

    if (crowded < sent / 2 || now < this.#restUntil) {
      this.#previous = undefined;
      this.#setLimit(limit);
    } else if (!previous || previous.limit === limit) this.#setLimit(this.#firstStep(measured));
    else {
      const next = this.#nextStep(measured, previous);
      if (next === limit || next === previous.limit) this.#restUntil = now + REST_MS;
      this.#setLimit(next);
    }
  }

  #firstStep(measured: Measured): number {
    const halved = measured.looksQueued ? halve(measured) : measured.limit;
    return halved < measured.limit ? halved : measured.limit * 2;
  }

  #nextStep(measured: Measured, previous: Measured): number {
    const { limit, latency } = measured;
    // The ratio is 1 when latency follows the limit, as in a queue, and 0 when the server takes what it is given.
    const queues = Math.log(latency / previous.latency) / Math.log(limit / previous.limit) > 0.7;
    if (limit < previous.limit) {
      if (!queues) this.#ownLatency = latency;
      return queues ? halve(measured) : previous.limit;
    }
    if (!queues) return limit * 2;
    this.#previous = previous;
    return measured.looksQueued ? halve(previous) : previous.limit;
  }

  #setLimit(limit: number): void {
    const before = this.#limit;
    this.#limit = Math.max(1, Math.min(this.#max, Math.floor(limit)));
    this.#round = newRound(Math.max(0, this.#limit - before));
    this.#admit();
  }

  #admit(): void {
    while (this.#taken < this.#limit && this.#waiting.length > 0) {
      this.#taken++;
      this.#waiting.shift()?.();
    }
  }
}

function newRound(skip: number): Round {
  return { skip, startedAt: undefined, sent: 0, crowded: 0, latencies: [] };
}

function halve({ limit, latency }: Measured): number {
  return latency > HARMLESS_LATENCY_MS || limit >= 2 * FEW_CALLS ? limit / 2 : limit;
}
