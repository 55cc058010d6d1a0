import { addRunSpend } from '../budget/batch-spend.ts';
import { addSaving, addTally, emptyTally, type Tally } from '../output/tally.ts';
import type { Ledger } from '../stores/ledger.ts';
import type { RowError } from '../table/row-result.ts';
import { decodeEntry, type Entry, encodeEntry } from '../worker/entry.ts';
import type { RowCall } from './claims.ts';
import type { BatchContext } from './open.ts';

/**
 * A row's failed tries in one run's batches, with their bill. They are stored under a ledger key of their own, so that
 * the row's key stays free for the next batch.
 */
export interface Attempt extends Entry {
  /** The batch of the latest try. */
  batch: string;
  /** An invalid answer is asked for only once more. */
  askedAgain: boolean;
  /** It has failed in a batch that answered other rows. */
  amongAnswers?: boolean;
}

export type Bill = Pick<Entry, 'model' | 'inputTokens' | 'outputTokens' | 'costUsd' | 'savedUsd'>;

export const NO_BILL = { model: null, inputTokens: null, outputTokens: null, costUsd: 0 };

const attemptKey = (run: string, key: string): string => `attempt:${run}:${key}`;

export async function readAttempts(ledger: Ledger, run: string, keys: string[]): Promise<(Attempt | undefined)[]> {
  const texts = await ledger.lookUp(keys.map((key) => attemptKey(run, key)));
  return texts.map((text) => (text === undefined ? undefined : (decodeEntry(text) as Attempt)));
}

export function writeAttempt(ledger: Ledger, key: string, attempt: Attempt): Promise<void> {
  return ledger.record(attemptKey(attempt.run, key), encodeEntry(attempt));
}

/** The entry for the latest try, with the bill of all tries. */
export function withAttempt(
  earlier: Attempt | undefined,
  latest: Omit<Entry, 'format' | 'attempts' | 'calls' | 'latencyMs'>,
): Entry {
  const attempts = (earlier?.attempts ?? 0) + 1;
  const entry: Entry = { format: 1, ...latest, attempts, calls: attempts, latencyMs: null };
  if (!earlier) return entry;
  const sum = (a: number | null, b: number | null): number | null => (a === null ? b : a + (b ?? 0));
  return {
    ...entry,
    inputTokens: sum(earlier.inputTokens, latest.inputTokens),
    outputTokens: sum(earlier.outputTokens, latest.outputTokens),
    costUsd: earlier.costUsd === null || latest.costUsd === null ? null : earlier.costUsd + latest.costUsd,
    savedUsd: addSaving(earlier.savedUsd, latest.savedUsd),
  };
}

export function tallyOf({ inputTokens, outputTokens, costUsd }: Bill, calls: number): Tally {
  return {
    ...emptyTally(),
    calls,
    input_tokens: inputTokens ?? 0,
    output_tokens: outputTokens ?? 0,
    cost_usd: costUsd,
  };
}

/** Moves the bills of these rows' earlier tries to the run. The rows are left to sync mode, which knows nothing of them. */
export async function detachBills(context: BatchContext, run: string, name: string, keys: string[]): Promise<void> {
  const spend = emptyTally();
  const detach = async (attempt: Attempt | undefined, index: number): Promise<void> => {
    if (!attempt || attempt.costUsd === 0) return;
    addTally(spend, tallyOf(attempt, attempt.calls));
    await writeAttempt(context.ledger, keys[index] as string, { ...attempt, ...NO_BILL });
  };
  await Promise.all((await readAttempts(context.ledger, run, keys)).map(detach));
  if (spend.calls > 0) await addRunSpend(context, { run, name }, 'withoutRows', spend);
}

export function exhausted({ attempts, error }: Pick<Entry, 'attempts' | 'error'>): RowError {
  const cause = error?.message ?? 'each batch expired or was cancelled before the provider reached this row';
  const message = `Gave up after ${attempts} batch${attempts === 1 ? '' : 'es'}: ${cause}`;
  return { kind: 'attempts_exhausted', message, http_status: error?.http_status ?? null, raw: error?.raw ?? null };
}

/** Records an error for each of these rows, which are still unanswered after `batches` batches. */
export async function giveUp(
  { ledger, clock }: BatchContext,
  run: string,
  rows: RowCall[],
  batches: number,
): Promise<void> {
  const earlier = await readAttempts(
    ledger,
    run,
    rows.map(({ key }) => key),
  );
  const record = ({ key, payer }: RowCall, index: number): Promise<void> => {
    const entry = {
      ...withAttempt(earlier[index], { ...NO_BILL, run, payer, answeredAt: clock.now() }),
      attempts: batches,
      calls: batches,
    };
    const error = exhausted({ attempts: batches, error: earlier[index]?.error });
    return ledger.record(key, encodeEntry({ ...entry, error, unbilled: true }));
  };
  await Promise.all(rows.map(record));
}

/** Records the error of a row that cannot be sent at all. It cost nothing, so it stands only for this run. */
export function recordUnsent(
  { ledger, clock }: BatchContext,
  run: string,
  row: RowCall,
  error: RowError,
): Promise<void> {
  const entry = withAttempt(undefined, { ...NO_BILL, error, run, payer: row.payer, answeredAt: clock.now() });
  return ledger.record(row.key, encodeEntry({ ...entry, attempts: 0, calls: 0, unbilled: true }));
}
