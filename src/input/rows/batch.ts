import { InvalidInputError } from '../../errors.ts';
import type { Cell } from '../../table/value-type.ts';
import type { CellType } from './cell-type.ts';
import type { SplitOptions } from './source.ts';

/** Some rows of a text file or a sheet, as many as its reader had at hand. */
export interface Batch {
  /** The columns seen so far. A later batch may add to them. */
  names: string[];
  /** No later batch adds a name, and all cells are text. */
  columnsAreFinal?: boolean;
  /** A row may be shorter than `names`. */
  rows: Cell[][];
  /** The type of each cell, unless the format has only text. */
  types?: CellType[][];
  /** JSON from which the reader can start again, at this batch's first row. */
  restart: unknown;
}

export interface ReaderOptions extends Pick<SplitOptions, 'input' | 'referenced' | 'warn'> {
  /** Names the file in messages. */
  file: string;
}

export function refusal(file: string, line: number | undefined, message: string): InvalidInputError {
  return new InvalidInputError(`${file}${line === undefined ? '' : `:${line}`}: ${message}`);
}

/** Enough of a text to find it by, on one line. */
export function excerpt(text: string): string {
  return JSON.stringify(text.length > 40 ? `${text.slice(0, 40)}…` : text);
}
