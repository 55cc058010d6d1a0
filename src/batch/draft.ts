import { randomBytes } from 'node:crypto';
import pMap from 'p-map';
import type { Claim } from '../stores/ledger.ts';
import { claimCalls } from '../worker/claims.ts';
import { decodeEntry, isWorthRetrying } from '../worker/entry.ts';
import type { WorkItem } from '../worker/work-item.ts';
import type { BatchContext } from './open.ts';
import { ownerOf, rowIdOf } from './records.ts';

/** Covers filling and uploading a batch. Where the ledger cannot see a process die, the step's deadline ends it sooner. */
const DRAFT_LEASE_MS = 6 * 3_600_000;

export type Candidate = Pick<WorkItem, 'key' | 'oldKey' | 'request' | 'payer' | 'retryFailure'>;

/** A batch that is being filled. Until it is submitted, its claims end with this process. */
export class Draft {
  readonly name = `rowcall-${randomBytes(10).toString('hex')}`;
  readonly lines: string[] = [];
  /** By key. */
  readonly payers = new Map<string, string>();
  /** The owners of the keys that someone else is buying. */
  readonly rivals = new Set<string>();
  bytes = 0;
  worstUsd = 0;
  scanned = 0;
  /** Whether it was the budget that kept a row out. */
  isShortOfFunds = false;

  readonly #context: BatchContext;
  readonly #run: string;
  readonly #owner = ownerOf(this.name);
  #keepsClaims = false;

  static async open(context: BatchContext, run: string): Promise<Draft> {
    const draft = new Draft(context, run);
    await context.ledger.lease(draft.#owner, context.deadline ?? context.clock.now() + DRAFT_LEASE_MS, true);
    return draft;
  }

  private constructor(context: BatchContext, run: string) {
    this.#context = context;
    this.#run = run;
  }

  /** Takes in the candidates that the ledger lacks. Returns the first for which there is no room. */
  async add<T extends Candidate>(candidates: T[], maxRows: number, maxUsd: number): Promise<T | undefined> {
    const { task, api, pricing, ledger } = this.#context;
    const { lookup } = await task.route();
    const misses = await this.claimMisses(candidates);
    for (const [index, miss] of misses.entries()) {
      const line = api.line(rowIdOf(this.name, miss.key), task.codec.encode([miss.request.content], lookup));
      const bytes = this.bytes + Buffer.byteLength(line) + 1;
      const worstUsd = this.worstUsd + pricing.worstCase(miss.request.size);
      const isFull = this.lines.length >= maxRows || (bytes > api.limits.maxBytes && this.lines.length > 0);
      if (isFull || worstUsd > maxUsd) {
        this.isShortOfFunds = !isFull;
        const surplus = misses.slice(index).map(({ key }) => key);
        await ledger.release(surplus, this.#owner);
        this.scanned += candidates.indexOf(miss);
        return miss;
      }
      this.lines.push(line);
      this.payers.set(miss.key, miss.payer);
      this.bytes = bytes;
      this.worstUsd = worstUsd;
    }
    this.scanned += candidates.length;
    return undefined;
  }

  /** The first candidate of each key that has to be bought, and is now this draft's. */
  async claimMisses<T extends Candidate>(candidates: T[]): Promise<T[]> {
    const { ledger, clock } = this.#context;
    const firsts = new Map<string, T>();
    for (const candidate of candidates) {
      if (!firsts.has(candidate.key) && !this.payers.has(candidate.key)) firsts.set(candidate.key, candidate);
    }
    const distinct = [...firsts.values()];
    const claims = await claimCalls(ledger, distinct, { owner: this.#owner, run: this.#run, now: clock.now() });
    const stale = claims.flatMap((claim, index) =>
      claim.state === 'recorded' &&
      isWorthRetrying(decodeEntry(claim.entry), this.#run, (distinct[index] as T).retryFailure)
        ? [{ index, ...claim }]
        : [],
    );
    const reclaim = async ({ index, entry }: { index: number; entry: string }): Promise<void> => {
      claims[index] = await ledger.reclaim((distinct[index] as T).key, entry, this.#owner, clock.now());
    };
    await pMap(stale, reclaim, { concurrency: 32 });
    for (const claim of claims) if (claim.state === 'held') this.rivals.add(claim.owner);
    return distinct.filter((_, index) => (claims[index] as Claim).state === 'claimed');
  }

  /** From now on the claims are the batch's, and outlast this process. */
  keepClaimsUntil(until: number): Promise<void> {
    this.#keepsClaims = true;
    return this.#context.ledger.lease(this.#owner, until, false);
  }

  /** Frees its keys, unless they have become a batch's. */
  async close(): Promise<void> {
    if (!this.#keepsClaims) await this.#context.ledger.lease(this.#owner, 0, true);
  }
}
