import { MAX_COLUMNS } from './limits.ts';
import { excerpt, type ReaderOptions, refusal } from './reader.ts';

/** The header is sought in this many rows at the top. */
const MAX_TITLE_ROWS = 50;
/** How many rows are examined to choose the header and the delimiter. */
export const SAMPLE_ROWS = 200;

/** Some programs end a file with Ctrl-Z, or pad it with NULs. */
// biome-ignore lint/suspicious/noControlCharactersInRegex: see above
const VISIBLE = /[^\s\0\x1a]/;

export function isFilled(cell: string): boolean {
  return VISIBLE.test(cell);
}

/** The number of cells up to the last one that holds something. 0 for a blank row. */
export function extentOf(row: string[]): number {
  return row.findLastIndex(isFilled) + 1;
}

/** Whether the row has a cell for each of the job's placeholders. */
export function namesAll(row: string[], referenced: string[]): boolean {
  const loose = (name: string): string => name.trim().toLowerCase().normalize();
  const cells = row.map(loose);
  const isNamed = (name: string): boolean => cells.some((cell) => cell === name || name.startsWith(`${cell}.`));
  return referenced.length > 0 && referenced.map(loose).every(isNamed);
}

/**
 * The index of the header among a table's first rows, or -1 if all are blank. The rows above the header are dropped, so
 * a later row is chosen only if those clearly are a title or remarks.
 */
export function findHeader(rows: string[][], referenced: string[]): number {
  const first = rows.findIndex((row) => row.some(isFilled));
  const filled = (row: string[]): number => row.filter(isFilled).length;
  const candidates = rows
    .map((row, index) => ({ row, index, above: rows.slice(first, index) }))
    .slice(first, first + MAX_TITLE_ROWS)
    .filter(({ row }) => filled(row) > 0);

  const named = candidates.filter(({ row, above }) => {
    const isSetApart = filled(above.at(-1) ?? []) === 0 && above.every((title) => filled(title) <= filled(row));
    return namesAll(row, referenced) && (isSetApart || above.every((title) => filled(title) < filled(row)));
  });
  // A title of one cell may equal a placeholder's name, so a row of several cells with a table beneath it wins.
  const byName = named.find(({ row, index }) => filled(row) > 1 && headsTable(row, rows.slice(index + 1))) ?? named[0];
  if (byName) return byName.index;

  const byShape = candidates.find(({ row, index, above }) => {
    const widest = Math.max(0, ...above.map(extentOf));
    const isSetApart = filled(above.at(-1) ?? []) === 0 || above.every(([cell]) => cell?.startsWith('# '));
    const isWider = isSetApart ? widest < extentOf(row) : widest * 2 <= extentOf(row);
    return isWider && headsTable(row, rows.slice(index + 1));
  });
  return byShape?.index ?? first;
}

/** Whether the row reads like column names, and nearly all rows below it fit under them. */
function headsTable(row: string[], below: string[][]): boolean {
  const names = row.slice(0, extentOf(row));
  const isProse = names.length > 1 && names.slice(1).every((name) => name.startsWith(' '));
  const body = below.filter((other) => other.some(isFilled));
  const fitting = body.filter((other) => extentOf(other) <= names.length && other.length * 2 > names.length);
  return !isProse && !names.some(isNumeric) && body.length > 0 && fitting.length >= body.length * 0.8;
}

/** Says what was guessed about a header, since a wrong guess would lose rows or mix up columns. */
export function warnOfDoubts(header: string[], above: string[][], line: number, options: ReaderOptions): void {
  const warn = (message: string): void => options.warn(`${options.file}:${line}: ${message}`);
  const title = above.flat().find(isFilled);
  if (title) warn(`taken as the header, skipping ${excerpt(title)} above it. If wrong, set input.header.`);

  const number = header.find(isNumeric);
  if (number && options.input.header === undefined && !namesAll(header, options.referenced)) {
    warn(`taken as the header, though it holds ${excerpt(number)}. If it is a row, set input.header to false.`);
  }
  const seen = new Set<string>();
  const repeat = header.find((name) => isFilled(name) && seen.size === seen.add(name).size);
  if (repeat) warn(`several columns are named ${excerpt(repeat)}. The later ones get a number, such as _2.`);
}

function isNumeric(cell: string): boolean {
  return /^[\s+-]*\d[\d\s.,:/-]*$/.test(cell);
}

/** Gives each of the first `count` columns a name of its own: `column_3` for an empty one, `name_2` for a repeat. */
export function columnNames(header: string[], count: number, file: string): string[] {
  refuseTooManyColumns(count, file);
  const given = new Set(header);
  const taken = new Set<string>();
  const repeats = new Map<string, number>();
  return Array.from({ length: count }, (_, index) => {
    const cell = header[index] ?? '';
    const base = isFilled(cell) ? cell : `column_${index + 1}`;
    let name = base;
    while (taken.has(name) || (name !== cell && given.has(name))) {
      repeats.set(base, (repeats.get(base) ?? 1) + 1);
      name = `${base}_${repeats.get(base)}`;
    }
    taken.add(name);
    return name;
  });
}

export function refuseTooManyColumns(count: number, file: string): void {
  if (count <= MAX_COLUMNS) return;
  throw refusal(file, undefined, `it has more than the limit of ${MAX_COLUMNS} columns. Keep only those you need.`);
}
