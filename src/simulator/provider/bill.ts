import { hash } from 'node:crypto';
import type { Answer, Question } from './dialect.ts';

const TICK_MS = 100;
const MAX_TICKS = 36_000;

export interface SimulatorBill {
  /** Calls received over HTTP, whatever became of them. Rows of batches are not among them. */
  requests: number;
  /** Refused by the quota. An injected 429 is a fault instead. */
  throttled: number;
  faults: number;
  /** Calls answered, rows of batches included, whether or not the caller stayed to listen. */
  billed: number;
  /** Prompts billed more than once with the same model, system prompt and schema. */
  billedTwice: number;
  inputTokens: number;
  outputTokens: number;
  /** At the `prices` in force for each call. */
  usd: number;
  /** Batches created. */
  batches: number;
  /** Input and result files of batches that have not been deleted. */
  files: number;
  /** Accepted and not yet answered, queued ones included. */
  inFlight: number;
  peakInFlight: number;
  /** The last 36,000 tenths of a second in which the quota was asked. */
  timeline: Tick[];
}

interface Tick {
  /** Milliseconds since the epoch. */
  at: number;
  accepted: number;
  throttled: number;
  /** Taken from the token quota, less refunds. */
  quotaTokens: number;
}

/** Counts what a provider would have charged for. */
export class Meter {
  readonly totals: Omit<SimulatorBill, 'timeline'> = {
    requests: 0,
    throttled: 0,
    faults: 0,
    billed: 0,
    billedTwice: 0,
    inputTokens: 0,
    outputTokens: 0,
    usd: 0,
    batches: 0,
    files: 0,
    inFlight: 0,
    peakInFlight: 0,
  };
  private readonly ticks: Tick[] = [];
  private readonly prompts = new Sightings();

  tick(now: number): Tick {
    const at = now - (now % TICK_MS);
    const last = this.ticks.at(-1);
    if (last?.at === at) return last;
    const tick = { at, accepted: 0, throttled: 0, quotaTokens: 0 };
    if (this.ticks.push(tick) > MAX_TICKS) this.ticks.shift();
    return tick;
  }

  charge({ model, context, prompts }: Question, answer: Answer): void {
    this.totals.billed++;
    this.totals.inputTokens += answer.inputTokens;
    this.totals.outputTokens += answer.outputTokens + answer.reasoningTokens;
    this.totals.usd += answer.usd;
    for (const prompt of prompts) {
      const fingerprint = Number.parseInt(hash('md5', `${model}\0${context}\0${prompt}`).slice(0, 13), 16) + 1;
      if (this.prompts.isSecond(fingerprint)) this.totals.billedTwice++;
    }
  }

  bill(): SimulatorBill {
    return { ...this.totals, timeline: this.ticks.map((tick) => ({ ...tick })) };
  }
}

/** An open-addressed set of positive numbers, negated once seen again. A million take 16 MB, and no garbage. */
class Sightings {
  private slots = new Float64Array(1024);
  private size = 0;

  isSecond(value: number): boolean {
    const slot = this.slotOf(value);
    const known = this.slots[slot] as number;
    this.slots[slot] = known === 0 ? value : -value;
    if (known === 0 && ++this.size * 2 > this.slots.length) this.grow();
    return known > 0;
  }

  private slotOf(value: number): number {
    let slot = value % this.slots.length;
    while (this.slots[slot] !== 0 && Math.abs(this.slots[slot] as number) !== value) {
      slot = (slot + 1) % this.slots.length;
    }
    return slot;
  }

  private grow(): void {
    const old = this.slots;
    this.slots = new Float64Array(old.length * 2);
    for (const value of old) if (value !== 0) this.slots[this.slotOf(Math.abs(value))] = value;
  }
}
