import { shuffled } from '../../shuffle.ts';
import { type Dialect, type HttpReply, type IncomingRequest, parseJson, Refusal } from '../provider/dialect.ts';
import type { Provider } from '../provider/provider.ts';
import { seededRandom } from '../provider/random.ts';

/** One operation of a Batch API. `route` is matched against `METHOD /path`, and its groups are handed on. */
export interface Operation {
  route: RegExp;
  dialect(request: IncomingRequest): Dialect;
  handle(request: IncomingRequest, ...groups: string[]): HttpReply | Promise<HttpReply>;
}

export interface BatchRow {
  id: string;
  body: unknown;
}

/** `reply` is absent for a row that the batch did not reach. */
export type BatchResult = BatchRow & { reply?: HttpReply };

type Ending = 'completed' | 'expired' | 'cancelled' | 'failed';

export interface QueuedBatch {
  /** Counts the simulator's batches from 1. */
  number: number;
  size: number;
  createdAt: number;
  durationMs: number;
  state: 'running' | 'cancelling' | Ending;
  endedAt?: number;
  /** Why it failed. */
  problem?: Refusal;
  succeeded: number;
  failed: number;
  cancel(): void;
}

interface Submission {
  dialect: Dialect;
  rows: BatchRow[];
  /** Fails the batch, as a provider does that validates only after the create has succeeded. */
  problem?: Refusal;
  /** Whether a batch that expires or is cancelled returns, and bills, the rows that it had finished. */
  keepsPartialResults: boolean;
  /** Stores the results, which come shuffled. The batch ends once this has resolved. */
  publish(results: BatchResult[], ending: Ending): void | Promise<void>;
}

/** The life of a batch, which is the same behind every provider's API. */
export class BatchQueue {
  private queuedRows = 0;

  constructor(readonly provider: Provider) {}

  hasRoomFor(rows: BatchRow[]): boolean {
    return this.queuedRows + rows.length <= (this.provider.settings.batchQueueRows ?? Number.POSITIVE_INFINITY);
  }

  /** `register` lists the batch and words the reply to its create. */
  async create(submission: Submission, register: (batch: QueuedBatch) => unknown): Promise<HttpReply> {
    const { provider } = this;
    const { clock, settings, meter } = provider;
    const size = submission.rows.length;
    const number = ++meter.totals.batches;
    const fate = settings.batchScript?.({ number, size }) ?? {};
    const problem = submission.problem ?? (fate.failure && new Refusal(fate.failure));
    const reached = problem ? 0 : (fate.expiresAfter ?? 1);
    const queued = problem ? 0 : size;

    let hasStopped = false;
    const stop = (ending: Ending, share: number): void => {
      if (hasStopped) return;
      hasStopped = true;
      this.end(batch, submission, ending, share)
        .catch((error) =>
          Object.assign(batch, { state: 'failed', problem: new Refusal('server_error', String(error)) }),
        )
        .finally(() => {
          this.queuedRows -= queued;
        });
    };
    const batch: QueuedBatch = {
      number,
      size,
      createdAt: clock.now(),
      durationMs: problem ? 0 : (fate.durationMs ?? settings.batchMs),
      state: 'running',
      problem,
      succeeded: 0,
      failed: 0,
      cancel: () => {
        if (hasStopped) return;
        batch.state = 'cancelling';
        stop('cancelled', Math.min(reached, this.progressOf(batch)));
      },
    };
    this.queuedRows += queued;
    provider.after(batch.durationMs, () => stop(problem ? 'failed' : reached < 1 ? 'expired' : 'completed', reached));

    const body = register(batch);
    await fate.beforeReply?.();
    if (fate.losesReply) throw new Refusal('dropped');
    return { status: 200, body };
  }

  /** How many rows a status reply reports as answered. */
  answeredSoFar(batch: QueuedBatch): number {
    return batch.endedAt === undefined ? Math.floor(batch.size * this.progressOf(batch)) : batch.succeeded;
  }

  private progressOf({ createdAt, durationMs }: QueuedBatch): number {
    return Math.min(1, (this.provider.clock.now() - createdAt) / Math.max(1, durationMs));
  }

  private async end(batch: QueuedBatch, submission: Submission, ending: Ending, share: number): Promise<void> {
    const { dialect, keepsPartialResults, publish } = submission;
    const random = seededRandom(this.provider.settings.seed + batch.number);
    const results: BatchResult[] = ending === 'failed' ? [] : shuffled(submission.rows, random);
    submission.rows = [];
    const answered = ending === 'completed' || keepsPartialResults ? Math.floor(results.length * share) : 0;
    for (const result of results.slice(0, answered)) {
      result.reply = await this.provider.serveBatchRow(dialect, result.body);
      batch[result.reply.status === 200 ? 'succeeded' : 'failed']++;
    }
    await publish(shuffled(results, random), ending);
    batch.state = ending;
    batch.endedAt = this.provider.clock.now();
  }
}

export function found<T>(entries: Map<string, T>, id: string): T {
  const entry = entries.get(id);
  if (entry === undefined) throw new Refusal('not_found', `No such resource: ${id}`);
  return entry;
}

/** A page of ids, newest first, that starts after the id `after`. */
export function pageOf(ids: Iterable<string>, after: string | null, size: number): { ids: string[]; hasMore: boolean } {
  const all = [...ids].reverse();
  const start = after ? all.indexOf(after) + 1 : 0;
  return { ids: all.slice(start, start + size), hasMore: start + size < all.length };
}

export function parseJsonLines(text: string): unknown[] {
  return text.split('\n').flatMap((line) => (line.trim() === '' ? [] : [parseJson(line)]));
}

export function toJsonLines(values: unknown[]): string {
  return values.map((value) => `${JSON.stringify(value)}\n`).join('');
}

export function checkRows(rows: BatchRow[], min: number, max: number): void {
  if (rows.length < min || rows.length > max) {
    throw new Refusal('bad_request', `The batch has ${rows.length} requests; it needs from ${min} to ${max}.`);
  }
  if (new Set(rows.map(({ id }) => id)).size < rows.length) {
    throw new Refusal('bad_request', 'The ids of the requests in a batch must be unique.', {
      code: 'duplicate_custom_id',
    });
  }
}

/** The rows that `read` returns, or the reason that it gives for refusing them. */
export function validated(read: () => BatchRow[]): Pick<Submission, 'rows' | 'problem'> {
  try {
    return { rows: read() };
  } catch (error) {
    if (error instanceof Refusal) return { rows: [], problem: error };
    throw error;
  }
}
