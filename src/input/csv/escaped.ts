// Text in which a backslash protects a delimiter or a line end, and quotes do not. Redshift's ESCAPE writes it, as do
// Snowflake, MySQL, PostgreSQL and ClickHouse by default.
import { countLineBreaks } from '../text/lines.ts';

const CONTROLS: Record<string, string> = { n: '\n', r: '\r', t: '\t', b: '\b', f: '\f', v: '\v', 0: '\0', Z: '\x1a' };
const ENCLOSED = /^".*"$/s;

export interface EscapedRecords {
  /** The cells as they are written. */
  records: string[][];
  consumed: number;
}

/** Splits whole lines at the delimiters and line ends that no backslash protects. */
export function splitEscaped(text: string, delimiter: string, atEnd: boolean): EscapedRecords {
  const separator = [...delimiter].map((character) => `\\u{${character.codePointAt(0)?.toString(16)}}`).join('');
  const tokens = new RegExp(`(\\\\\\r\\n|\\\\.)|(\\r\\n?|\\n)${separator && `|${separator}`}`, 'gsu');
  const records: string[][] = [];
  let cells: string[] = [];
  let cellStart = 0;
  let consumed = 0;
  for (const { 0: token, 1: escaped, 2: lineEnd, index } of text.matchAll(tokens)) {
    if (escaped) continue;
    cells.push(text.slice(cellStart, index));
    cellStart = index + token.length;
    if (!lineEnd) continue;
    records.push(cells);
    cells = [];
    consumed = cellStart;
  }
  if (!atEnd || consumed === text.length) return { records, consumed };
  records.push([...cells, text.slice(cellStart)]);
  return { records, consumed: text.length };
}

/** A backslash that escapes nothing known stays. So does that of `\N`, as in any other CSV. */
export function unescapeCell(written: string, delimiter: string, enclosed = false): string {
  const text = enclosed && ENCLOSED.test(written) ? written.slice(1, -1) : written;
  if (!text.includes('\\')) return text;
  return text.replace(/\\(.)/gs, (whole, next: string) =>
    isProtected(next, delimiter) ? next : (CONTROLS[next] ?? whole),
  );
}

/** Whether every cell has quotes around it, as Redshift's ADDQUOTES puts them. */
export function areEnclosed(records: string[][]): boolean {
  const cells = records.flat().filter((cell) => cell !== '' && cell !== '\\N');
  return cells.length > 0 && cells.every((cell) => ENCLOSED.test(cell));
}

/** The characters that follow a backslash, or undefined if one of them is no escape, as in `C:\data`. */
export function escapesIn(text: string, delimiter: string): Set<string> | undefined {
  const found = new Set<string>();
  // A null is a whole cell, so `\N` does not begin a word, as it does in `C:\New`.
  for (const [, next = ''] of text.matchAll(/\\(N\w|.)/gs)) {
    if (next !== 'N' && !isProtected(next, delimiter) && !CONTROLS[next]) return undefined;
    found.add(next);
  }
  found.delete('N');
  return found;
}

export function linesTaken(written: string[]): number {
  return 1 + countLineBreaks(written.join(' '));
}

function isProtected(character: string, delimiter: string): boolean {
  // A file of one column was still written with some delimiter.
  return '\\"\'\r\n'.includes(character) || (delimiter || ',|\t').includes(character);
}
