import { randomUUID } from 'node:crypto';
import { addTally, emptyTally, type Tally } from '../../output/tally.ts';
import type { Versioned } from '../../stores/documents.ts';
import { type QuotaContext, readNote, updateNote } from '../../stores/notes.ts';
import type { QuotaStore } from '../../stores/quota-store.ts';

const REMEMBERED_ADDITIONS = 100;

/** What a run has paid for that the rows in its output may not show. */
export interface DistillSpend extends Versioned {
  embedding: Tally;
  /** What the samples' answers cost. Their rows show this too, but only once they are written. */
  samples: Tally;
  /** Tags of the latest additions, so that one whose reply was lost is not made twice. */
  counted: string[];
}

const noteOf = (run: string): string => `distill-spend:${run}`;
const nothing = (): DistillSpend => ({ format: 1, embedding: emptyTally(), samples: emptyTally(), counted: [] });

export async function readSpend(quota: QuotaStore, run: string): Promise<DistillSpend> {
  return (await readNote<DistillSpend>(quota, noteOf(run))) ?? nothing();
}

/** Adds to what embedding has cost. `samples` is a total, which replaces a smaller one. */
export async function noteSpend(context: QuotaContext, run: string, embedding: Tally, samples?: Tally): Promise<void> {
  if (embedding.calls === 0 && !samples) return;
  const tag = randomUUID().slice(0, 8);
  await updateNote<DistillSpend>(context, noteOf(run), (stored) => {
    const note = stored ?? nothing();
    if (note.counted.includes(tag)) return note;
    const total = { ...note.embedding };
    addTally(total, embedding);
    return {
      format: 1,
      embedding: total,
      samples: samples && samples.calls > note.samples.calls ? samples : note.samples,
      counted: [...note.counted, tag].slice(-REMEMBERED_ADDITIONS),
    };
  });
}
