import { cellText, jsonLine } from '../../table/cell-text.ts';
import { csvText } from '../../table/csv-text.ts';
import type { Cell, Row } from '../../table/value-type.ts';
import { printable } from './terminal.ts';

export type RowFormat = 'table' | 'csv' | 'jsonl';

export interface Rows {
  columns: string[];
  /** The columns that a table must not cut short. */
  whole?: string[];
  /** The rows, some at a time, so that a large output is never held in memory. */
  pages: Iterable<Row[]> | AsyncIterable<Row[]>;
}

/** How many rows a table shows unless it is told otherwise. */
export const TABLE_ROWS = 20;

/** Prints to stdout, and stops quietly when its reader has gone, as `head` does. */
export async function printRows(
  { columns, whole, pages }: Rows,
  format: RowFormat,
  limit = Number.POSITIVE_INFINITY,
): Promise<{ printed: number; more: boolean }> {
  const table: Row[][] = [];
  let printed = 0;
  let more = false;
  let open = format !== 'csv' || (await write(csvLines([columns])));
  for await (const page of pages) {
    const rows = page.slice(0, limit - printed);
    printed += rows.length;
    more = rows.length < page.length;
    if (format === 'table') table.push(rows);
    else if (format === 'jsonl') open = await write(rows.map((row) => printableJson(row, columns)).join(''));
    else open = await write(csvLines(rows.map((row) => columns.map((name) => row[name] ?? null))));
    if (more || !open) break;
  }
  if (format === 'table' && printed > 0) {
    const { formatTable } = await import('./table.ts');
    await write(formatTable(columns, table.flat(), process.stdout.columns || undefined, whole));
  }
  return { printed, more };
}

/** JSON escapes only some control characters. `printable` spells the others the way JSON does. */
function printableJson(row: Row, columns: string[]): string {
  const cells = columns.map((name) => row[name]);
  return `${printable(jsonLine(columns, cells))}\n`;
}

function csvLines(rows: Cell[][]): string {
  return csvText(rows.map((row) => row.map((cell) => cellText(cell).replace(/(?:[^\r\n\t]|\r(?!\n))+/g, printable))));
}

/** Resolves with false once the reader of stdout has gone. main.ts reports any other failure. */
function write(text: string): Promise<boolean> {
  return new Promise((resolve) => process.stdout.write(text, (error) => resolve(!error)));
}
