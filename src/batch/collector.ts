import pMap from 'p-map';
import { failureIn, mayPass, wasServed } from '../endpoint/failure.ts';
import type { FailureKind } from '../endpoint/fault.ts';
import type { RowError } from '../table/row-result.ts';
import { mayBeAboutFormat } from '../tasks/model/codec.ts';
import { failed } from '../tasks/outcomes.ts';
import type { Outcome } from '../tasks/task.ts';
import { type Entry, encodeEntry } from '../worker/entry.ts';
import { ErrorRate } from '../worker/error-rate.ts';
import type { RowReply } from './apis/api.ts';
import { type Attempt, exhausted, NO_BILL, readAttempts, withAttempt, writeAttempt } from './attempts.ts';
import { type BatchEvidence, faultInBatch } from './fault.ts';
import type { BatchContext } from './open.ts';
import { type BatchRecord, type ChargedRows, CONTROL_KEY } from './records.ts';

const WRITES_AT_ONCE = 512;

export interface Collected {
  paidUsd: number;
  /** Rows that the provider reached, whatever it made of them. */
  reached: number;
  /** Rows that need no further batch. */
  settled: number;
  /** Rows that the provider counts as answered, but whose lines were missing or could not be read. */
  unread: number;
  /** Some rows failed, and only a control request in the next batch can show whose fault that is. */
  needsControl?: true;
  /** Why the run should pause. */
  cause?: string;
}

/** One row's result in this batch. Its entry carries the bill of the earlier batches too. */
interface Tried {
  key: string;
  outcome: Outcome;
  entry: Entry;
  earlier: Attempt | undefined;
}

/** Decides what becomes of each row of a batch, and adds up the bill. */
export class Collector {
  readonly #context: BatchContext;
  readonly #record: BatchRecord;
  readonly #chargedRows: ChargedRows['payers'];
  readonly #errorRate: ErrorRate;
  readonly #collected: Collected = { paidUsd: 0, reached: 0, settled: 0, unread: 0 };
  /** Rows that the provider did not serve, by key. Whose fault that is depends on how the rest of the batch went. */
  readonly #unserved = new Map<string, Tried>();
  #served = 0;
  #control: { wasServed: boolean; costUsd: number | null } | undefined;

  constructor(context: BatchContext, record: BatchRecord, chargedRows: ChargedRows['payers']) {
    this.#context = context;
    this.#record = record;
    this.#chargedRows = chargedRows;
    this.#errorRate = new ErrorRate(context.job.maxErrorRate);
    this.#errorRate.count(record.scanned);
  }

  async take(block: Map<string, RowReply>): Promise<void> {
    const earlier = await readAttempts(this.#context.ledger, this.#record.run, [...block.keys()]);
    await Promise.all([...block].map(([key, reply], index) => this.#takeRow(key, reply, earlier[index])));
  }

  async finish(unread: number): Promise<Collected> {
    this.#collected.unread = unread;
    this.#collected.paidUsd += unread * this.#worstUsdOfRow;
    const errors = await this.#judgeUnserved();
    // These errors cost nothing, and what pauses the run may have caused them too. So a resume asks their rows again.
    if (this.#collected.cause !== undefined) return this.#collected;

    const [first] = errors;
    // The control request has no row of its own, so a row that made it necessary shows its cost.
    if (first?.entry.costUsd != null) first.entry.costUsd += this.#control?.costUsd ?? 0;
    await pMap(errors, ({ key, entry }) => this.#keep(key, entry), { concurrency: WRITES_AT_ONCE });
    return this.#collected;
  }

  async #takeRow(key: string, reply: RowReply, earlier: Attempt | undefined): Promise<void> {
    const { task, clock } = this.#context;
    const { name, run, way } = this.#record;
    this.#collected.reached++;
    this.#unserved.delete(key);
    const text = JSON.stringify(reply.body) ?? '';
    const read = await task.read({ status: reply.status as number, headers: {}, text }, 1);
    const outcome = reply.isDamaged && read.outcome === 'answered' ? asDamaged(read) : read;
    const bill = this.#charge(outcome);
    if (key === CONTROL_KEY) {
      this.#control = { wasServed: wasServed(outcome), costUsd: bill.costUsd };
      return;
    }
    if (wasServed(outcome)) this.#served++;
    // The row stays missing, and the next batch asks for it in a plainer way.
    else if (way && mayBeAboutFormat(outcome) && task.codec.format?.fallBack(way, text)) return;
    // A collection that was cut short has counted this attempt already.
    if (earlier?.batch === name) return;

    const entry = withAttempt(earlier, {
      ...bill,
      value: outcome.outcome === 'answered' ? outcome.values[0] : undefined,
      error: errorOf(outcome),
      run,
      payer: this.#chargedRows[key] ?? '',
      answeredAt: clock.now(),
    });
    const tried = { key, outcome, entry, earlier };
    if (outcome.outcome === 'failed' && outcome.askAgain && !earlier?.askedAgain) return this.#tryAgain(tried, true);
    if (!wasServed(outcome)) return void this.#unserved.set(key, tried);
    if (entry.error) this.#countError(entry.error);
    return this.#keep(key, entry);
  }

  /** Leaves some rows to the next batch, or finds a cause to pause. Returns the others, which have failed for good. */
  async #judgeUnserved(): Promise<Tried[]> {
    const { job } = this.#context;
    const rows = [...this.#unserved.values()].map((tried) => ({ tried, kind: failureIn(tried.outcome, false)?.kind }));
    const countOf = new Map<FailureKind | undefined, number>();
    for (const { kind } of rows) countOf.set(kind, (countOf.get(kind) ?? 0) + 1);
    const evidence: BatchEvidence = {
      served: this.#served,
      control: this.#control ? (this.#control.wasServed ? 'served' : 'failed') : 'unsent',
      hasOtherRows: this.#record.scanned > this.#record.rows,
      acceptsErrors: job.maxErrorRate === 1,
    };

    const [again, errors]: [Tried[], Tried[]] = [[], []];
    for (const { tried, kind } of rows) {
      const { outcome, entry, earlier } = tried;
      const isPassing = kind !== undefined && mayPass(kind);
      if (isPassing && entry.attempts < job.retry.attempts) {
        again.push(tried);
        continue;
      }
      const row = kind && { kind, alike: countOf.get(kind) ?? 1, failedAmongAnswers: earlier?.amongAnswers === true };
      const fault = row ? faultInBatch(row, evidence) : outcome.outcome === 'fatal' ? 'run' : 'row';
      if (fault === 'row') {
        const error = isPassing ? exhausted(entry) : (entry.error as RowError);
        this.#countError(error);
        errors.push({ ...tried, entry: { ...entry, error, unbilled: true } });
        continue;
      }
      if (fault === 'control') this.#collected.needsControl = true;
      else this.#collected.cause ??= causeToPause(tried, row?.alike ?? 1);
      // An answer that was billed and then broken off must stay on the row's bill.
      if (entry.costUsd !== (earlier?.costUsd ?? 0)) again.push(tried);
    }
    await pMap(again, (tried) => this.#tryAgain(tried, false), { concurrency: WRITES_AT_ONCE });
    return errors;
  }

  #tryAgain({ key, entry, earlier }: Tried, isAskedAgain: boolean): Promise<void> {
    return writeAttempt(this.#context.ledger, key, {
      ...entry,
      batch: this.#record.name,
      askedAgain: isAskedAgain || earlier?.askedAgain === true,
      amongAnswers: this.#served > 0 || earlier?.amongAnswers === true,
    });
  }

  #countError(error: RowError): void {
    const cause = this.#errorRate.failed(error);
    this.#collected.cause ??= cause;
  }

  #charge(outcome: Outcome): Pick<Entry, 'model' | 'inputTokens' | 'outputTokens' | 'costUsd'> {
    const { usage, model = null } = outcome.outcome === 'fatal' || outcome.outcome === 'throttled' ? {} : outcome;
    if (!usage && !wasServed(outcome)) return NO_BILL;
    const costUsd = this.#context.pricing.costOf(usage);
    // A hard cap has to assume the worst of a row whose bill is unknown.
    this.#collected.paidUsd += costUsd ?? this.#worstUsdOfRow;
    return { model, inputTokens: usage?.inputTokens ?? null, outputTokens: usage?.outputTokens ?? null, costUsd };
  }

  get #worstUsdOfRow(): number {
    return this.#record.worstUsd / this.#record.rows;
  }

  #keep(key: string, entry: Entry): Promise<void> {
    this.#collected.settled++;
    return this.#context.ledger.record(key, encodeEntry(entry));
  }
}

function asDamaged({ usage, model }: Extract<Outcome, { outcome: 'answered' }>): Outcome {
  const failure = failed('provider_error', "the answer's line in the batch's results is not valid UTF-8", 200);
  return { ...failure, billed: true, askAgain: true, usage, model };
}

function errorOf(outcome: Outcome): RowError | undefined {
  if (outcome.outcome === 'answered') return undefined;
  if (outcome.outcome === 'failed') return outcome.error;
  if (outcome.outcome === 'fatal') return outcome.rowError;
  const { status = 429, raw = null } = outcome.outcome === 'transient' ? outcome : {};
  return { kind: 'provider_error', message: outcome.message, http_status: status, raw };
}

function causeToPause({ outcome, entry }: Tried, rows: number): string {
  if (outcome.outcome === 'fatal') return outcome.message;
  const failures = rows === 1 ? 'its one row failed' : `${rows} of its rows failed alike`;
  return `A batch came back with no answer, and ${failures}, so the job or the provider seems to be at fault. It said: ${entry.error?.message}`;
}
