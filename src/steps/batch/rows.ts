import type { RowCall } from '../../batch/claims.ts';
import type { BatchContext } from '../../batch/open.ts';
import { digest } from '../../hash.ts';
import { readDocument } from '../../stores/documents.ts';
import type { ObjectStore } from '../../stores/object-store.ts';
import { payerOf } from '../../worker/answer-rows.ts';
import type { Position } from '../batch-state.ts';
import { openPointer } from '../open-chunk.ts';
import type { ChunkPointer, RunRequest } from '../request.ts';
import { type Plan, type PlannedSources, sourcesFile } from '../work-files.ts';

const BLOCK = 1000;

export interface RowBlock {
  calls: (RowCall & { position: Position })[];
  /** Where the next block starts. */
  next: Position;
}

/** The requests that `work` would make of the run's rows, from a position on. */
export async function* rowBlocks(
  context: BatchContext,
  request: RunRequest,
  plan: Plan,
  pointers: ChunkPointer[],
  [firstChunk, firstRow]: Position,
): AsyncGenerator<RowBlock> {
  for (let chunk = firstChunk; chunk < pointers.length; chunk++) {
    const opened = await openPointer(context, context.task, request, plan, pointers[chunk] as ChunkPointer);
    if (!opened) continue;
    const { rows, reader, source, known, retryFailures = false } = opened.batch;
    for (let start = chunk === firstChunk ? firstRow : 0; start < rows.length; start += BLOCK) {
      const calls: RowBlock['calls'] = [];
      for (const [offset, row] of rows.slice(start, start + BLOCK).entries()) {
        const index = start + offset;
        const rowNumber = opened.batch.firstRow + index;
        const reading = known?.[index] ? undefined : await reader.read(row, rowNumber);
        if (!reading || !('key' in reading)) continue;
        const payer = payerOf(source, rowNumber);
        calls.push({ ...reading, payer, retryFailure: retryFailures, position: [chunk, index] });
      }
      yield { calls, next: start + BLOCK < rows.length ? [chunk, start + BLOCK] : [chunk + 1, 0] };
    }
  }
}

/** Changes when the request has other rows than an earlier one, as after an edit or a move of the input, or under `--limit`. */
export async function hashSources(objects: ObjectStore, request: RunRequest): Promise<string> {
  const { sources = [] } = (await readDocument<PlannedSources>(objects, sourcesFile(request))) ?? {};
  // The rest of the file says what is left to do, which differs for a resume.
  return digest([...request.inputs, ...sources.map(({ source, version }) => `${source}-${version}`)].join(), 12);
}
