import { sleep } from '../clock.ts';
import type { Claim, Ledger } from '../stores/ledger.ts';
import { type CallResult, entriesOf } from './call-result.ts';
import { claimCalls } from './claims.ts';
import { decodeEntry, encodeEntry, isWorthRetrying } from './entry.ts';
import { type CallerParts, RetriedCall } from './retried-call.ts';
import type { Resolution, WorkItem } from './work-item.ts';

export interface DispatcherParts extends CallerParts {
  ledger: Ledger;
  owner: string;
  run: string;
  /** Given where waiting is billed. Called when there is nothing to do but wait for other workers' claims. */
  onIdle?: () => void;
}

const BLOCK = 128;
const IDLE_MS = 30_000;

/** Gets each item its entry: from the ledger, from whoever has claimed it, or by claiming and buying it. */
export class Dispatcher {
  readonly #parts: DispatcherParts;
  /** The items waiting on each key that this worker is busy with. The first of them is the one being asked. */
  readonly #itemsByKey = new Map<string, WorkItem[]>();
  #group = { items: [] as WorkItem[], bytes: 0 };
  #openCalls = 0;
  #lastResolvedAt: number;
  #waitingForRoom: (() => void)[] = [];

  constructor(parts: DispatcherParts) {
    this.#parts = parts;
    this.#lastResolvedAt = parts.clock.now();
  }

  /**
   * Resolves when all the items are under way, which takes as long as there is no room for more.
   * Once the worker stops, the rest of them are left unread.
   */
  async submit(items: AsyncIterable<WorkItem>): Promise<void> {
    let block: WorkItem[] = [];
    for await (const item of items) {
      const duplicates = this.#itemsByKey.get(item.key);
      if (duplicates) {
        duplicates.push(item);
        continue;
      }
      this.#itemsByKey.set(item.key, [item]);
      if (block.push(item) < BLOCK) continue;
      await this.#admit(block);
      block = [];
      if (this.#parts.stop.reason) break;
    }
    await this.#admit(block);
    this.#sendGroup();
  }

  async #admit(block: WorkItem[]): Promise<void> {
    if (block.length === 0) return;
    while (!this.#hasRoom()) await new Promise<void>((resolve) => this.#waitingForRoom.push(resolve));
    const held = await this.#claim(block);
    if (held.length > 0) void this.#awaitOthers(held);
  }

  /** Enough calls wait behind those in flight to cover a claim's round trip and the rows that sleep before a retry. */
  #hasRoom(): boolean {
    return this.#openCalls <= 2 * this.#parts.concurrency.limit;
  }

  /** Returns the items that another worker holds. */
  async #claim(items: WorkItem[]): Promise<WorkItem[]> {
    const { ledger, owner, run, clock, stop } = this.#parts;
    const held: WorkItem[] = [];
    let index = 0;
    try {
      const claims = stop.reason ? [] : await claimCalls(ledger, items, { owner, run, now: clock.now() });
      // A gap among recorded answers is usually a row that failed last time.
      const lastRecorded = claims.findLastIndex(({ state }) => state === 'recorded');
      for (; index < claims.length; index++) {
        const item = items[index] as WorkItem;
        let claim = claims[index] as Claim;
        let entry = claim.state === 'recorded' ? decodeEntry(claim.entry) : undefined;
        if (claim.state === 'recorded' && entry && isWorthRetrying(entry, run, item.retryFailure)) {
          claim = await ledger.reclaim(item.key, claim.entry, owner, clock.now());
          entry = undefined;
        }
        item.suspect ||= index < lastRecorded;
        if (claim.state === 'claimed') this.#addToGroup(item);
        else if (claim.state === 'recorded')
          this.#settle(item, { entry: entry ?? decodeEntry(claim.entry), recorded: true, fresh: false });
        else {
          held.push(item);
          if (claim.owner.startsWith('batch:')) stop.pause(heldByBatch(claim.owner));
        }
      }
    } catch (error) {
      stop.fail(error);
    }
    for (const item of items.slice(index)) this.#settle(item);
    return held;
  }

  async #awaitOthers(items: WorkItem[]): Promise<void> {
    const { clock, stop, onIdle } = this.#parts;
    for (let held = items, waitMs = 50; held.length > 0; waitMs = Math.min(2000, waitMs * 1.5)) {
      await sleep(clock, waitMs, stop.signal);
      held = await this.#claim(held);
      this.#sendGroup();
      if (held.length > 0 && this.#openCalls === 0 && clock.now() - this.#lastResolvedAt > IDLE_MS) onIdle?.();
    }
  }

  #addToGroup(item: WorkItem): void {
    const { group: limits } = this.#parts.task;
    const { bytes } = item.request.size;
    if (this.#group.bytes + bytes > limits.maxTextBytes) this.#sendGroup();
    this.#group.bytes += bytes;
    if (this.#group.items.push(item) >= limits.maxRequests) this.#sendGroup();
  }

  #sendGroup(): void {
    const { items } = this.#group;
    if (items.length === 0) return;
    this.#group = { items: [], bytes: 0 };
    void this.#call(items);
  }

  async #call(items: WorkItem[], failedGroup?: CallResult): Promise<void> {
    this.#openCalls++;
    let kept = false;
    try {
      const call = new RetriedCall(this.#parts, items, (result) => this.#keep(result, items));
      if (failedGroup) call.inherit(failedGroup);
      kept = await call.run();
    } catch (error) {
      this.#parts.stop.fail(error);
    }
    if (!kept) for (const item of items) this.#settle(item);
    this.#openCalls--;
    if (this.#waitingForRoom.length > 0 && this.#hasRoom()) for (const wake of this.#waitingForRoom.splice(0)) wake();
  }

  async #keep(result: CallResult, items: WorkItem[]): Promise<void> {
    const { ledger, owner, run, clock, errorRate } = this.#parts;
    const { reply } = result;
    if (reply.outcome === 'failed' && items.length > 1) {
      // One bad row must not fail its neighbours, so each half goes again.
      const half = Math.ceil(items.length / 2);
      errorRate.count(-items.length);
      for (const item of items) item.suspect = true;
      void this.#call(items.slice(0, half), result);
      void this.#call(items.slice(half));
      return;
    }

    const payers = items.map(({ payer }) => payer);
    const entries = entriesOf(
      result,
      payers,
      items.map(({ request }) => request.size.bytes + 1),
      run,
      clock.now(),
    );
    const recorded = reply.outcome === 'answered' || reply.billed;
    const keys = items.map(({ key }) => key);
    if (!recorded) await ledger.release(keys, owner);
    else await Promise.all(entries.map((entry, index) => ledger.record(keys[index] as string, encodeEntry(entry))));
    for (const [index, entry] of entries.entries())
      this.#settle(items[index] as WorkItem, { entry, recorded, fresh: true });
  }

  #settle(item: WorkItem, resolution?: Resolution): void {
    const { clock, stop, errorRate } = this.#parts;
    const duplicates = this.#itemsByKey.get(item.key) ?? [];
    this.#itemsByKey.delete(item.key);
    if (resolution) {
      const { fresh, entry } = resolution;
      this.#lastResolvedAt = clock.now();
      // A recorded failure must not pass for a success, or each resume would let more rows fail than the last.
      if (!fresh && !entry.error) errorRate.count(1);
      const cause = fresh && entry.error && errorRate.failed(entry.error);
      if (cause) stop.pause(cause);
    }
    for (const duplicate of duplicates) duplicate.done(resolution);
  }
}

function heldByBatch(owner: string): string {
  return `Some of these rows are in a batch that is still pending (${owner}). Collect it by running its job in batch mode, or stop it with rowcall cancel.`;
}
