import type { Row } from '../table/value-type.ts';
import type { RowReader, RowReading } from './row-reader.ts';

/** Enough to hide the round trips to S3. The bytes that are being read have a limit of their own. */
const ROWS_AHEAD = 16;

/**
 * Reads rows by their position, which must be asked for in order. Once a row has to wait for a file, the next rows are
 * read meanwhile, apart from those that are `known`.
 */
export function readAhead(
  reader: RowReader,
  rows: Row[],
  firstRow: number,
  known?: unknown[],
): (index: number) => RowReading | Promise<RowReading> {
  const started = new Map<number, RowReading | Promise<RowReading>>();
  const read = (index: number): RowReading | Promise<RowReading> => reader.read(rows[index] as Row, firstRow + index);
  let next = 0;
  return (index) => {
    const reading = started.get(index) ?? read(index);
    started.delete(index);
    if (!(reading instanceof Promise)) return reading;
    for (next = Math.max(next, index + 1); next < rows.length && started.size < ROWS_AHEAD; next++) {
      if (known?.[next]) continue;
      const ahead = read(next);
      // The failure is thrown when this row's turn comes, if it does.
      if (ahead instanceof Promise) ahead.catch(() => undefined);
      started.set(next, ahead);
    }
    return reading;
  };
}
