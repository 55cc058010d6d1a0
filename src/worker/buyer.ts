import { sleep } from '../clock.ts';
import type { Claim, Ledger } from '../stores/ledger.ts';
import { claimCalls } from './claims.ts';
import { decodeEntry, encodeEntry, isWorthRetrying } from './entry.ts';
import { entriesOf, type Purchase } from './purchase.ts';
import type { Outcome, Question } from './question.ts';
import { type CallerParts, RetriedCall } from './retried-call.ts';

export interface BuyerParts extends CallerParts {
  ledger: Ledger;
  owner: string;
  run: string;
  /** Given where waiting is billed. Called when there is nothing to do but wait for other workers' claims. */
  onIdle?: () => void;
}

const BLOCK = 128;
const IDLE_MS = 30_000;

/** Gets each question its entry: from the ledger, from whoever has claimed it, or by claiming and buying it. */
export class Buyer {
  readonly #parts: BuyerParts;
  /** The questions waiting on each key that this worker is busy with. The first of them is the one being asked. */
  readonly #askers = new Map<string, Question[]>();
  #group = { questions: [] as Question[], bytes: 0 };
  #openCalls = 0;
  #lastOutcomeAt: number;
  #waitingForRoom: (() => void)[] = [];

  constructor(parts: BuyerParts) {
    this.#parts = parts;
    this.#lastOutcomeAt = parts.clock.now();
  }

  /**
   * Resolves when all the questions are under way, which takes as long as there is no room for more.
   * Once the worker stops, the rest of them are left unread.
   */
  async ask(questions: AsyncIterable<Question>): Promise<void> {
    let block: Question[] = [];
    for await (const question of questions) {
      const askers = this.#askers.get(question.key);
      if (askers) {
        askers.push(question);
        continue;
      }
      this.#askers.set(question.key, [question]);
      if (block.push(question) < BLOCK) continue;
      await this.#admit(block);
      block = [];
      if (this.#parts.stop.reason) break;
    }
    await this.#admit(block);
    this.#sendGroup();
  }

  async #admit(block: Question[]): Promise<void> {
    if (block.length === 0) return;
    while (!this.#hasRoom()) await new Promise<void>((resolve) => this.#waitingForRoom.push(resolve));
    const held = await this.#claim(block);
    if (held.length > 0) void this.#awaitOthers(held);
  }

  /** Enough calls wait behind those in flight to cover a claim's round trip and the rows that sleep before a retry. */
  #hasRoom(): boolean {
    return this.#openCalls <= 2 * this.#parts.concurrency.limit;
  }

  /** Returns the questions that another worker holds. */
  async #claim(questions: Question[]): Promise<Question[]> {
    const { ledger, owner, run, clock, stop } = this.#parts;
    const held: Question[] = [];
    let index = 0;
    try {
      const claims = stop.reason ? [] : await claimCalls(ledger, questions, { owner, run, now: clock.now() });
      // A gap among recorded answers is usually a row that failed last time.
      const lastRecorded = claims.findLastIndex(({ state }) => state === 'recorded');
      for (; index < claims.length; index++) {
        const question = questions[index] as Question;
        let claim = claims[index] as Claim;
        let entry = claim.state === 'recorded' ? decodeEntry(claim.entry) : undefined;
        if (claim.state === 'recorded' && entry && isWorthRetrying(entry, run, question.retryFailure)) {
          claim = await ledger.reclaim(question.key, claim.entry, owner, clock.now());
          entry = undefined;
        }
        question.suspect ||= index < lastRecorded;
        if (claim.state === 'claimed') this.#addToGroup(question);
        else if (claim.state === 'recorded')
          this.#settle(question, { entry: entry ?? decodeEntry(claim.entry), recorded: true, fresh: false });
        else {
          held.push(question);
          if (claim.owner.startsWith('batch:')) stop.pause(heldByBatch(claim.owner));
        }
      }
    } catch (error) {
      stop.fail(error);
    }
    for (const question of questions.slice(index)) this.#settle(question);
    return held;
  }

  async #awaitOthers(questions: Question[]): Promise<void> {
    const { clock, stop, onIdle } = this.#parts;
    for (let held = questions, waitMs = 50; held.length > 0; waitMs = Math.min(2000, waitMs * 1.5)) {
      await sleep(clock, waitMs, stop.signal);
      held = await this.#claim(held);
      this.#sendGroup();
      if (held.length > 0 && this.#openCalls === 0 && clock.now() - this.#lastOutcomeAt > IDLE_MS) onIdle?.();
    }
  }

  #addToGroup(question: Question): void {
    const { group: limits } = this.#parts.task;
    const { bytes } = question.request.size;
    if (this.#group.bytes + bytes > limits.maxTextBytes) this.#sendGroup();
    this.#group.bytes += bytes;
    if (this.#group.questions.push(question) >= limits.maxRequests) this.#sendGroup();
  }

  #sendGroup(): void {
    const { questions } = this.#group;
    if (questions.length === 0) return;
    this.#group = { questions: [], bytes: 0 };
    void this.#buy(questions);
  }

  async #buy(questions: Question[], failedGroup?: Purchase): Promise<void> {
    this.#openCalls++;
    let kept = false;
    try {
      const call = new RetriedCall(this.#parts, questions, (purchase) => this.#keep(purchase, questions));
      if (failedGroup) call.inherit(failedGroup);
      kept = await call.run();
    } catch (error) {
      this.#parts.stop.fail(error);
    }
    if (!kept) for (const question of questions) this.#settle(question);
    this.#openCalls--;
    if (this.#waitingForRoom.length > 0 && this.#hasRoom()) for (const wake of this.#waitingForRoom.splice(0)) wake();
  }

  async #keep(purchase: Purchase, questions: Question[]): Promise<void> {
    const { ledger, owner, run, clock, errorRate } = this.#parts;
    const { reply } = purchase;
    if (reply.outcome === 'failed' && questions.length > 1) {
      // One bad row must not fail its neighbours, so each half goes again.
      const half = Math.ceil(questions.length / 2);
      errorRate.count(-questions.length);
      for (const question of questions) question.suspect = true;
      void this.#buy(questions.slice(0, half), purchase);
      void this.#buy(questions.slice(half));
      return;
    }

    const payers = questions.map(({ payer }) => payer);
    const entries = entriesOf(
      purchase,
      payers,
      questions.map(({ request }) => request.size.bytes + 1),
      run,
      clock.now(),
    );
    const recorded = reply.outcome === 'answered' || reply.billed;
    const keys = questions.map(({ key }) => key);
    if (!recorded) await ledger.release(keys, owner);
    else await Promise.all(entries.map((entry, index) => ledger.record(keys[index] as string, encodeEntry(entry))));
    for (const [index, entry] of entries.entries())
      this.#settle(questions[index] as Question, { entry, recorded, fresh: true });
  }

  #settle(question: Question, outcome?: Outcome): void {
    const { clock, stop, errorRate } = this.#parts;
    const askers = this.#askers.get(question.key) ?? [];
    this.#askers.delete(question.key);
    if (outcome) {
      const { fresh, entry } = outcome;
      this.#lastOutcomeAt = clock.now();
      // A recorded failure must not pass for a success, or each resume would let more rows fail than the last.
      if (!fresh && !entry.error) errorRate.count(1);
      const cause = fresh && entry.error && errorRate.failed(entry.error);
      if (cause) stop.pause(cause);
    }
    for (const asker of askers) asker.done(outcome);
  }
}

function heldByBatch(owner: string): string {
  return `Some of these rows are in a batch that is still pending (${owner}). Collect it by running its job in batch mode, or stop it with rowcall cancel.`;
}
