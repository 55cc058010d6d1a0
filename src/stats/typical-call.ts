import type { Versioned } from '../stores/documents.ts';
import { readNote } from '../stores/notes.ts';
import type { QuotaStore } from '../stores/quota-store.ts';
import { deviationOf } from './numbers.ts';
import type { Stats } from './stats.ts';
import { latencyAt } from './timing.ts';

const MIN_ROWS = 10;

/** What a job's calls were like in its last run. It is kept beside the ledger, so an estimate needs no output folder. */
export interface TypicalCall extends Versioned {
  outputTokens: { rows: number; mean: number; sd: number } | undefined;
  latencyMs: number | undefined;
}

export async function rememberTypicalCall(quota: QuotaStore, promptVersion: string, stats: Stats): Promise<void> {
  const { count, mean } = stats.outputTokens;
  const { bins } = stats.timing.latency;
  const timed = bins.reduce((sum, [, rows = 0]) => sum + rows, 0);
  if (Math.max(count, timed) < MIN_ROWS) return;
  const totalMs = bins.reduce((sum, [bin, rows = 0]) => sum + rows * latencyAt(bin + 0.5), 0);
  const note: TypicalCall = {
    format: 1,
    outputTokens: count < MIN_ROWS ? undefined : { rows: count, mean, sd: deviationOf(stats.outputTokens) },
    latencyMs: timed < MIN_ROWS ? undefined : totalMs / timed,
  };
  // If another run writes first, its figures serve as well.
  const name = noteName(promptVersion);
  await quota.write(name, JSON.stringify(note), (await quota.read(name))?.revision ?? 0);
}

export function readTypicalCall(quota: QuotaStore, promptVersion: string): Promise<TypicalCall | undefined> {
  return readNote<TypicalCall>(quota, noteName(promptVersion));
}

function noteName(promptVersion: string): string {
  return `typical:${promptVersion}`;
}
