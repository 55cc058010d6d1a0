import pMap from 'p-map';
import { readDocument } from '../stores/documents.ts';
import type { RowError } from '../table/row-result.ts';
import { mayBeAboutFormat } from '../tasks/model/codec.ts';
import type { Outcome } from '../tasks/task.ts';
import { type Entry, encodeEntry } from '../worker/entry.ts';
import { ErrorRate } from '../worker/error-rate.ts';
import type { RowReply } from './apis/api.ts';
import { type Attempt, exhausted, readAttempts, withAttempt, writeAttempt } from './attempts.ts';
import type { BatchContext } from './open.ts';
import { type BatchRecord, type ChargedRows, chargedRowsFile, keyIn } from './records.ts';

const BLOCK = 512;

interface Collected {
  paidUsd: number;
  /** Rows that need no further batch. */
  settled: number;
  /** Why the run should pause. */
  cause?: string;
}

/** Streams a batch's results into the ledger. `foreign` means that they are some other batch's. */
export async function collect(
  context: BatchContext,
  record: BatchRecord,
  files: string[],
): Promise<Collected | 'foreign' | 'interrupted'> {
  const stored = await readDocument<ChargedRows>(context.objects, chargedRowsFile(record));
  const collector = new Collector(context, record, stored?.payers ?? {});
  const seen = new Set<string>();
  let foreignLines = 0;
  let block = new Map<string, RowReply>();
  for (const file of files) {
    for await (const reply of context.api.results(file)) {
      const key = keyIn(record.name, reply.id);
      if (key === undefined) foreignLines++;
      if (key === undefined || seen.has(key)) continue;
      seen.add(key);
      if (block.set(key, reply).size < BLOCK) continue;
      await collector.take(block);
      block = new Map();
      if (context.signal?.aborted) return 'interrupted';
    }
  }
  if (foreignLines > 0 && seen.size === 0 && !context.api.keepsNames) return 'foreign';
  await collector.take(block);
  return collector.finish();
}

class Collector {
  readonly #context: BatchContext;
  readonly #record: BatchRecord;
  readonly #chargedRows: ChargedRows['payers'];
  readonly #errorRate: ErrorRate;
  readonly #collected: Collected = { paidUsd: 0, settled: 0 };
  /** Held back until it is known that the run goes on: what pauses it may have caused them too. */
  readonly #unbilled = new Map<string, Entry>();

  constructor(context: BatchContext, record: BatchRecord, payers: ChargedRows['payers']) {
    this.#context = context;
    this.#record = record;
    this.#chargedRows = payers;
    this.#errorRate = new ErrorRate(context.job.maxErrorRate);
    this.#errorRate.count(record.scanned);
  }

  async take(block: Map<string, RowReply>): Promise<void> {
    const earlier = await readAttempts(this.#context.ledger, this.#record.run, [...block.keys()]);
    await Promise.all([...block].map(([key, reply], index) => this.#takeRow(key, reply, earlier[index])));
  }

  async finish(): Promise<Collected> {
    if (this.#collected.cause === undefined) {
      await pMap(this.#unbilled, ([key, entry]) => this.#keep(key, entry), { concurrency: BLOCK });
    }
    return this.#collected;
  }

  async #takeRow(key: string, { status, body }: RowReply, earlier: Attempt | undefined): Promise<void> {
    const { job, task, ledger, clock } = this.#context;
    const { name, run, way } = this.#record;
    const text = JSON.stringify(body) ?? '';
    const outcome = await task.read({ status, headers: {}, text }, 1);
    // The row stays missing, and the next batch asks for it in a plainer way.
    if (way && mayBeAboutFormat(outcome) && task.codec.format?.fallBack(way, text)) return;
    if (outcome.outcome === 'fatal') {
      this.#collected.cause = outcome.message;
      return;
    }
    const bill = this.#charge(outcome);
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
    if (outcome.outcome === 'answered') return this.#keep(key, entry);

    const askedAgain = earlier?.askedAgain === true;
    const asksAgain = outcome.outcome === 'failed' && outcome.askAgain === true && !askedAgain;
    if (asksAgain || (outcome.outcome !== 'failed' && entry.attempts < job.retry.attempts)) {
      return writeAttempt(ledger, key, { ...entry, batch: name, askedAgain: askedAgain || asksAgain });
    }
    const error = outcome.outcome === 'failed' ? outcome.error : exhausted(entry);
    const cause = this.#errorRate.failed(error);
    this.#collected.cause ??= cause;
    if (outcome.outcome === 'failed' && outcome.billed) return this.#keep(key, entry);
    this.#unbilled.set(key, { ...entry, error, unbilled: true });
  }

  #charge(outcome: Outcome): Pick<Entry, 'model' | 'inputTokens' | 'outputTokens' | 'costUsd'> {
    const isBilled = outcome.outcome === 'answered' || (outcome.outcome === 'failed' && outcome.billed);
    if (!isBilled) return { model: null, inputTokens: null, outputTokens: null, costUsd: 0 };
    const { usage, model = null } = outcome;
    const costUsd = this.#context.pricing.costOf(usage);
    // A hard cap has to assume the worst of a row whose bill is unknown.
    this.#collected.paidUsd += costUsd ?? this.#record.worstUsd / this.#record.rows;
    return { model, inputTokens: usage?.inputTokens ?? null, outputTokens: usage?.outputTokens ?? null, costUsd };
  }

  #keep(key: string, entry: Entry): Promise<void> {
    this.#collected.settled++;
    return this.#context.ledger.record(key, encodeEntry(entry));
  }
}

function errorOf(outcome: Exclude<Outcome, { outcome: 'fatal' }>): RowError | undefined {
  if (outcome.outcome === 'answered') return undefined;
  if (outcome.outcome === 'failed') return outcome.error;
  const { status = 429, raw = null } = outcome.outcome === 'transient' ? outcome : {};
  return { kind: 'provider_error', message: outcome.message, http_status: status, raw };
}
