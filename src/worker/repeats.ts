import type { Job } from '../job/job.ts';
import type { Chunk } from '../parquet/index.ts';
import type { Column } from '../table/columns.ts';
import type { Task } from '../tasks/task.ts';
import { readAhead } from './read-ahead.ts';
import { bindRows, MAX_COUNTED_ROWS, type RowSource } from './row-reader.ts';

/** A row's number, and how many earlier rows of its source make the same request. */
export type Repeat = [rowNumber: number, repeats: number];

/** Whether the job's keys need to know which rows of this source repeat an earlier request. */
export function countsRepeats(job: Job, { table }: RowSource): boolean {
  return !job.dedupe && table === undefined;
}

/** Finds the rows that repeat an earlier row's request. Give it the chunks of one source, in order. */
export class RepeatCounter {
  /** By the first 52 bits of a key, since a number takes a fraction of the memory of a text. */
  readonly #seen = new Map<number, number>();

  constructor(
    private readonly job: Job,
    private readonly task: Task,
    private readonly source: Pick<RowSource, 'uri' | 'fileBase'>,
  ) {}

  async count(chunk: Chunk, columns: Column[], firstRow: number): Promise<Repeat[]> {
    if (firstRow > MAX_COUNTED_ROWS) return [];
    // Without `repeats`, this reader gives identical requests the same key.
    const reader = await bindRows(this.job, this.task, columns, { ...this.source, origin: '', usesOldKeys: false });
    const rows = await chunk.rows(reader.columns);
    const read = readAhead(reader, rows, firstRow);
    const repeats: Repeat[] = [];
    for (const index of rows.keys()) {
      const reading = await read(index);
      if (!('key' in reading)) continue;
      const hash = Number.parseInt(reading.key.slice(0, 13), 16);
      const earlier = this.#seen.get(hash) ?? 0;
      this.#seen.set(hash, earlier + 1);
      if (earlier > 0) repeats.push([firstRow + index, earlier]);
    }
    return repeats;
  }
}
