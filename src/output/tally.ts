import { CLASSIFIER_PREFIX, type RowResult } from '../table/row-result.ts';

/** The sums over some rows. Calls, tokens and cost count only what the run itself paid for. */
export interface Tally {
  ok: number;
  error: number;
  skipped: number;
  /** Rows that took an earlier answer, or a duplicate's. */
  cached: number;
  /** Rows that the classifier of `distill` answered. Absent if there are none. */
  distilled?: number;
  calls: number;
  input_tokens: number;
  output_tokens: number;
  /** Null when a price is unknown. */
  cost_usd: number | null;
  /** What the provider's prompt cache took off the cost, less the surcharge for writing to it. Absent if unused. */
  prompt_cache_saved_usd?: number;
}

export function emptyTally(): Tally {
  return { ok: 0, error: 0, skipped: 0, cached: 0, calls: 0, input_tokens: 0, output_tokens: 0, cost_usd: 0 };
}

export function rowsOf({ ok, error, skipped }: Pick<Tally, 'ok' | 'error' | 'skipped'>): number {
  return ok + error + skipped;
}

export function countRow(tally: Tally, { status, meta, calls, savedUsd }: RowResult): void {
  tally[status]++;
  if (meta.cached) {
    tally.cached++;
    return;
  }
  if (meta.model?.startsWith(CLASSIFIER_PREFIX)) tally.distilled = (tally.distilled ?? 0) + 1;
  tally.calls += calls;
  tally.input_tokens += meta.input_tokens ?? 0;
  tally.output_tokens += meta.output_tokens ?? 0;
  tally.cost_usd = addCost(tally.cost_usd, meta.cost_usd);
  if (savedUsd) tally.prompt_cache_saved_usd = addSaving(tally.prompt_cache_saved_usd, savedUsd);
}

export function addTally(tally: Tally, other: Tally): void {
  for (const name of ['ok', 'error', 'skipped', 'cached', 'calls', 'input_tokens', 'output_tokens'] as const) {
    tally[name] += other[name];
  }
  if (other.distilled) tally.distilled = (tally.distilled ?? 0) + other.distilled;
  tally.cost_usd = addCost(tally.cost_usd, other.cost_usd);
  const saved = addSaving(tally.prompt_cache_saved_usd, other.prompt_cache_saved_usd);
  if (saved !== undefined) tally.prompt_cache_saved_usd = saved;
}

/** The same rows as a later run sees them: there already, and free. */
export function reusedTally({ ok, error, skipped }: Tally): Tally {
  return { ...emptyTally(), ok, error, skipped, cached: ok };
}

export function addSaving(a: number | undefined, b: number | undefined): number | undefined {
  return a === undefined ? b : a + (b ?? 0);
}

function addCost(a: number | null, b: number | null): number | null {
  return a === null || b === null ? null : a + b;
}
