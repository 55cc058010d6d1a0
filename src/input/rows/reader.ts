import { InvalidInputError } from '../../errors.ts';
import type { Cell } from '../../table/value-type.ts';
import type { CellType } from './cell-type.ts';
import type { SplitOptions } from './source.ts';

/** What the reader of a text file or a sheet yields: the rows that it has parsed since it last yielded. */
export interface ParsedRows {
  /** The columns seen so far. Later rows may add to them. */
  names: string[];
  /** No later row can add a column, and all cells are text. */
  columnsAreFinal?: boolean;
  /** A row may be shorter than `names`. */
  rows: Cell[][];
  /** The type of each cell, unless the format has only text. */
  types?: CellType[][];
  /** JSON from which the reader can start again at the first of these rows. */
  restart: unknown;
}

export interface ReaderOptions extends Pick<SplitOptions, 'input' | 'referenced' | 'warn'> {
  /** Names the file in messages. */
  file: string;
}

/** The error for a file that cannot be read, in the form `file:line: message`. */
export function refusal(file: string, line: number | undefined, message: string): InvalidInputError {
  return new InvalidInputError(`${file}${line === undefined ? '' : `:${line}`}: ${message}`);
}

/** The start of a text, quoted on one line, so that a message can point to it. */
export function excerpt(text: string): string {
  return JSON.stringify(text.length > 40 ? `${text.slice(0, 40)}…` : text);
}
