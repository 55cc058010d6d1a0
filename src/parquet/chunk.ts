import type { TypedField } from '../table/column-type.ts';
import { setOwn } from '../table/own.ts';
import type { Cell, Row } from '../table/value-type.ts';
import type { ColumnData } from './write/write-parquet.ts';

/**
 * Consecutive rows of one source, read from a work file. That is JSON for a text source, and Parquet for a Parquet
 * source. `indexes` picks some of the rows.
 */
export interface Chunk {
  rowCount: number;
  /** A column that the chunk lacks is null. */
  rows(columns?: string[], indexes?: number[]): Promise<Row[]>;
  /** One column, ready to be written as the given type. */
  column(column: TypedField, indexes?: number[]): Promise<ColumnData>;
}

export function pick<Value>(values: Value[], indexes?: number[]): Value[] {
  return indexes ? indexes.map((index) => values[index] as Value) : values;
}

export function toRows(columns: { name: string; cells: Cell[] }[], count: number): Row[] {
  const rows: Row[] = [];
  for (let index = 0; index < count; index++) {
    const row: Row = {};
    for (const { name, cells } of columns) setOwn(row, name, cells[index] ?? null);
    rows.push(row);
  }
  return rows;
}
