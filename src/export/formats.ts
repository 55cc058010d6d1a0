import { type Chunk, type ColumnData, streamParquet } from '../parquet/index.ts';
import { cellText, jsonLine } from '../table/cell-text.ts';
import { csvText } from '../table/csv-text.ts';
import { cellsOf, type ExportColumn, storedValuesOf } from './columns.ts';

/** The rows to export, in pieces of at most about a megabyte. */
export interface ExportTable {
  columns: ExportColumn[];
  rowCount: number;
  pieces: AsyncIterable<Chunk>;
}

const PIECES_PER_ROW_GROUP = 32;

export async function* writeCsv({ columns, pieces }: ExportTable): AsyncGenerator<Uint8Array> {
  // Without a byte-order mark, Excel takes the file for the computer's own code page.
  yield Buffer.from(`\ufeff${csvText([columns.map(({ name }) => name)])}`);
  for await (const piece of pieces) {
    yield Buffer.from(csvText((await cellsOf(piece, columns)).map((row) => row.map(cellText))));
  }
}

export async function* writeJsonLines({ columns, pieces }: ExportTable): AsyncGenerator<Uint8Array> {
  const names = columns.map(({ name }) => name);
  for await (const piece of pieces) {
    yield Buffer.from((await cellsOf(piece, columns)).map((row) => `${jsonLine(names, row)}\n`).join(''));
  }
}

export function writeParquetFile({ columns, pieces }: ExportTable): AsyncGenerator<Uint8Array> {
  async function* rowGroups(): AsyncGenerator<{ columns: ColumnData[]; rowCount: number }> {
    const empty = (): ColumnData[] => columns.map(({ name, type }) => ({ name, type, values: [] }));
    let group = { columns: empty(), rowCount: 0 };
    let count = 0;
    for await (const piece of pieces) {
      if (count++ === PIECES_PER_ROW_GROUP) {
        yield group;
        [group, count] = [{ columns: empty(), rowCount: 0 }, 1];
      }
      for (const [index, column] of columns.entries()) {
        group.columns[index]?.values.push(...(await storedValuesOf(piece, column)));
      }
      group.rowCount += piece.rowCount;
    }
    yield group;
  }
  return streamParquet(rowGroups());
}
