import { batchOwning } from '../../batch/records.ts';
import { sleep } from '../../clock.ts';
import { entriesFor } from '../../distill/calls.ts';
import { Embedder, insertedText } from '../../distill/embedder.ts';
import { FAILED, type Teacher } from '../../distill/teacher.ts';
import { addTally, emptyTally, type Tally } from '../../output/tally.ts';
import type { Ledger } from '../../stores/ledger.ts';
import type { ModelTask } from '../../tasks/model/model-task.ts';
import type { Context } from '../../worker/context.ts';
import type { Entry } from '../../worker/entry.ts';
import type { Worker } from '../../worker/worker.ts';
import type { DrawnRow } from './draw.ts';

/** Unwinds training when the worker stops. Its `stop.reason` says why. */
export class Stopped extends Error {}

/**
 * Whether the large model really failed on the row. The stand-in error of `pastBatches` has no kind, and does not
 * count.
 */
function hasFailed(entry: Entry | undefined): boolean {
  return entry?.error?.kind !== undefined;
}

/**
 * The job's large model and embedder. Answers go through the ledger, so training that starts over buys none of them
 * again.
 */
export class LiveTeacher implements Teacher<DrawnRow> {
  readonly embedder: Embedder;
  readonly #entries = new Map<string, Entry>();

  /** `vectors` holds by key what has been embedded, and is added to. */
  constructor(
    private readonly context: Context,
    private readonly worker: Worker,
    private readonly vectors: Map<string, Float32Array>,
    readonly rounds: string[][],
  ) {
    this.embedder = new Embedder(context, worker);
  }

  async ask(rows: DrawnRow[]): Promise<unknown[]> {
    const { codec, variables } = this.worker.endpoint.task as ModelTask;
    const requestOf = codec.requester(variables.atStart);
    const calls = rows.map(({ values, rank: _, ...row }) => ({ ...row, request: requestOf(values) }));
    const entries = await entriesFor(this.worker.dispatcher, calls);
    for (const [index, entry] of entries.entries()) if (entry) this.#entries.set((rows[index] as DrawnRow).key, entry);
    if (this.worker.stop.reason) throw new Stopped();
    return entries.map((entry) => (hasFailed(entry) ? FAILED : entry?.error ? undefined : (entry?.value ?? null)));
  }

  async embed(rows: DrawnRow[]): Promise<(Float32Array | undefined)[]> {
    const missing = rows.filter(({ key }) => !this.vectors.has(key));
    const vectors = await this.embedder.embed(missing.map(({ values }) => insertedText(values)));
    for (const [index, vector] of vectors.entries())
      if (vector) this.vectors.set((missing[index] as DrawnRow).key, vector);
    if (this.worker.stop.reason) throw new Stopped();
    return rows.map(({ key }) => this.vectors.get(key));
  }

  readonly breathe = async (): Promise<void> => {
    await sleep(this.context.clock, 0);
    if (this.worker.stop.reason) throw new Stopped();
  };

  /** What this run has paid for the answers that were asked for. */
  get spend(): Tally {
    const spend = emptyTally();
    for (const { run, calls, inputTokens, outputTokens, costUsd } of this.#entries.values()) {
      const tokens = { input_tokens: inputTokens ?? 0, output_tokens: outputTokens ?? 0 };
      if (run === this.worker.run) addTally(spend, { ...emptyTally(), ...tokens, calls, cost_usd: costUsd ?? null });
    }
    return spend;
  }

  /** The keys of the rows that the large model failed on. */
  get failed(): string[] {
    return [...this.#entries].filter(([, entry]) => hasFailed(entry)).map(([key]) => key);
  }

  /** The mean tokens of an answer. */
  get usage(): { inputTokens: number; outputTokens: number } {
    const entries = [...this.#entries.values()].filter(({ error }) => !error);
    const mean = (name: 'inputTokens' | 'outputTokens'): number =>
      entries.reduce((sum, entry) => sum + (entry[name] ?? 0), 0) / (entries.length || 1);
    return { inputTokens: mean('inputTokens'), outputTokens: mean('outputTokens') };
  }
}

/**
 * A ledger in which a row that a pending batch holds reads as a failure, so that sampling passes over it and does not
 * pause. The large model answers such a row, so leaving it out only makes the certificate more cautious.
 */
export function pastBatches(ledger: Ledger, run: string): Ledger {
  const entry = JSON.stringify({ format: 1, error: {}, unbilled: true, run, calls: 0, costUsd: 0 });
  return {
    claim: async (...args) =>
      (await ledger.claim(...args)).map((claim) =>
        claim.state === 'held' && batchOwning(claim.owner) ? { state: 'recorded', entry } : claim,
      ),
    record: (...args) => ledger.record(...args),
    release: (...args) => ledger.release(...args),
    lookUp: (...args) => ledger.lookUp(...args),
    lease: (...args) => ledger.lease(...args),
  };
}
