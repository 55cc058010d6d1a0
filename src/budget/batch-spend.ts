import { addTally, emptyTally, type Tally } from '../output/tally.ts';
import type { Versioned } from '../stores/documents.ts';
import { type QuotaContext, readNote, updateNote } from '../stores/notes.ts';
import type { QuotaStore } from '../stores/quota-store.ts';

// A summary adds up the bills of the rows in the output. A run in batch mode writes no row until all its batches have
// ended, so what they cost is also kept here, for a run that pauses before then.

/** Twice as many batches as a run has open at once. */
const REMEMBERED_BATCHES = 200;

interface RunSpend extends Versioned {
  /** Of all the run's batches that were collected. */
  batches: Tally;
  /** The part of that which no row will show, because the rows were then called in sync mode. */
  withoutRows: Tally;
  /** The ends of the latest batches' names, so that closing one twice adds nothing. */
  counted: string[];
}

const noteOf = (run: string): string => `batch-spend:${run}`;

/** Adds to one of the run's sums, once for each batch `name`. */
export async function addRunSpend(
  context: QuotaContext,
  { run, name }: { run: string; name: string },
  sum: 'batches' | 'withoutRows',
  spend: Tally,
): Promise<void> {
  const tag = name.slice(-12);
  await updateNote<RunSpend>(context, noteOf(run), (stored) => {
    const note = stored ?? { format: 1, batches: emptyTally(), withoutRows: emptyTally(), counted: [] };
    if (note.counted.includes(tag)) return note;
    const total = { ...note[sum] };
    addTally(total, spend);
    return { ...note, [sum]: total, counted: [...note.counted, tag].slice(-REMEMBERED_BATCHES) };
  });
}

/** The tally of a run's rows, with what its batches cost besides. */
export async function withBatchSpend(quota: QuotaStore, run: string, rows: Tally, isWhole: boolean): Promise<Tally> {
  const note = await readNote<RunSpend>(quota, noteOf(run));
  if (!note) return rows;
  const tally = { ...rows };
  addTally(tally, note.withoutRows);
  if (isWhole) return tally;
  // The rows that were written may show some of the batches' bills already, so the two cannot be added.
  const { calls, input_tokens, output_tokens, cost_usd } = note.batches;
  return {
    ...tally,
    calls: Math.max(tally.calls, calls),
    input_tokens: Math.max(tally.input_tokens, input_tokens),
    output_tokens: Math.max(tally.output_tokens, output_tokens),
    cost_usd: tally.cost_usd === null || cost_usd === null ? null : Math.max(tally.cost_usd, cost_usd),
  };
}
