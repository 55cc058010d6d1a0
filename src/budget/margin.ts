import type { Versioned } from '../stores/documents.ts';
import { type QuotaContext, readNote, updateNote } from '../stores/notes.ts';
import type { Pricing } from './pricing.ts';
import { accountName, LEASE_MS } from './spend.ts';

/** Where bills are open-ended, a call reserves this many times the largest so far. That slows a run near its cap. */
const HEADROOM = 4;
/** No tier multiplies a price by more than this. A bill further above its worst case holds a fee, which `excess` covers. */
const MAX_FACTOR = 8;
/** More than half of what is left, so that no second call fits beside the one that takes it. */
const LAST_CALL_SHARE = 0.9;
/** A batch takes up to a day, so an open-ended job has to reach its full size in a few steps. */
const BATCH_GROWTH = 100;

/** What the bills of one job on one output have shown. Each figure only grows. */
interface Learned {
  /** The most by which a bill was above its worst case: in US dollars, and as a factor. */
  excess: number;
  factor: number;
  /** The largest bill of an open-ended job. Absent until the first has come. */
  largest?: number;
  /** The most rows that one batch of an open-ended job has been billed for. */
  batchRows?: number;
}

interface MarginNote extends Versioned, Learned {
  /** The worker that makes the first call of an open-ended job, while the others wait for its bill. */
  first?: { owner: string; until: number };
}

/** Raises a job's reservations above their worst case, by what its real bills have shown. */
export class Margin {
  readonly #context: QuotaContext;
  readonly #name: string;
  readonly #isOpenEnded: boolean;
  #learned: Learned = { excess: 0, factor: 1 };
  #hasNews = false;
  #bills = 0;
  #goesFirst = false;

  /** With what earlier runs and other workers have learned. */
  static async read(context: QuotaContext, outputId: string, pricing: Pricing): Promise<Margin> {
    const margin = new Margin(context, accountName(outputId), pricing);
    await margin.share();
    return margin;
  }

  constructor(context: QuotaContext, account: string, pricing: Pricing) {
    this.#context = context;
    this.#name = `${account}:margin:${pricing.id}`;
    this.#isOpenEnded = pricing.openEnded !== undefined;
  }

  get needsFirstBill(): boolean {
    return this.#isOpenEnded && this.#learned.largest === undefined;
  }

  /** Whether something was learned that others have yet to be told. */
  get hasNews(): boolean {
    return this.#hasNews;
  }

  /** How many calls a worker may have in flight. An open-ended job has one more with each bill that it has seen. */
  get maxCalls(): number {
    if (!this.#isOpenEnded) return Infinity;
    return this.needsFirstBill ? Number(this.#goesFirst) : 1 + this.#bills;
  }

  /** How many rows a batch may have. An open-ended job begins with one, and grows with the batches that come back. */
  get maxBatchRows(): number {
    return this.#isOpenEnded ? Math.max(1, BATCH_GROWTH * (this.#learned.batchRows ?? 0)) : Infinity;
  }

  /** The most that a call with this worst case is believed to cost. */
  raised(worstUsd: number): number {
    return Math.max(worstUsd * this.#learned.factor, worstUsd + this.#learned.excess);
  }

  /** What to set aside for a call. When `leftUsd` has no room for the headroom, calls go one at a time without it. */
  reservation(worstUsd: number, leftUsd: number): number {
    const withHeadroom = worstUsd + HEADROOM * (this.#learned.largest ?? 0);
    return Math.max(this.raised(worstUsd), Math.min(withHeadroom, LAST_CALL_SHARE * leftUsd));
  }

  learn(worstUsd: number, billUsd: number): this {
    this.#bills++;
    const isAbove = billUsd > this.raised(worstUsd) * (1 + 1e-9);
    const isLargest = this.#isOpenEnded && billUsd > (this.#learned.largest ?? -1);
    if (!isAbove && !isLargest) return this;
    this.#hasNews = true;
    this.#learned = larger(this.#learned, {
      excess: billUsd - worstUsd,
      // What a search or a line of reasoning costs does not grow with the row.
      factor: this.#isOpenEnded || worstUsd === 0 ? 1 : Math.min(MAX_FACTOR, billUsd / worstUsd),
      largest: isLargest ? billUsd : undefined,
    });
    return this;
  }

  /** Notes that a batch has been billed for this many rows. */
  learnBatch(rows: number): void {
    if (!this.#isOpenEnded || rows <= (this.#learned.batchRows ?? 0)) return;
    this.#hasNews = true;
    this.#learned = { ...this.#learned, batchRows: rows };
  }

  /** Exchanges what was learned with other workers. A worker that `wantsToCall` may be chosen to make the first call. */
  async share(worker?: { owner: string; wantsToCall: boolean }): Promise<void> {
    const { quota, clock } = this.#context;
    const mayWrite = this.#hasNews || (worker && this.needsFirstBill);
    this.#hasNews = false;
    const note = mayWrite
      ? await updateNote<MarginNote>(this.#context, this.#name, (stored) => {
          const learned = larger(this.#learned, stored);
          const isTaken = stored?.first && stored.first.owner !== worker?.owner && stored.first.until > clock.now();
          const own = worker?.wantsToCall ? { owner: worker.owner, until: clock.now() + LEASE_MS } : undefined;
          const first = isTaken ? stored.first : own;
          return { format: 1, ...learned, first: learned.largest === undefined ? first : undefined };
        })
      : await readNote<MarginNote>(quota, this.#name);
    this.#learned = larger(this.#learned, note);
    this.#goesFirst = worker !== undefined && note?.first?.owner === worker.owner;
  }
}

function larger(a: Learned, b: Learned = a): Learned {
  const largest = a.largest === undefined ? b.largest : Math.max(a.largest, b.largest ?? 0);
  const batchRows = Math.max(a.batchRows ?? 0, b.batchRows ?? 0) || undefined;
  return { excess: Math.max(a.excess, b.excess), factor: Math.max(a.factor, b.factor), largest, batchRows };
}
