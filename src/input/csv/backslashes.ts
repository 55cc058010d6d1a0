import { isFilled } from '../rows/header.ts';
import { areEnclosed, escapesIn, splitEscaped } from './escaped.ts';
import { type CsvDialect, parseRecords } from './records.ts';

/**
 * What the backslashes in a text are. With `either`, both readings give a table, and not the same one. With `doubtful`
 * they look like escapes, but nothing shows that they are.
 */
export type Backslashes = 'escapes' | 'text' | 'either' | 'doubtful';

export const ESCAPES_READ = 'its backslashes are read as escapes. If they are text, set input.quotes to none.';
export const ESCAPES_KEPT = 'its backslashes are kept as text. If they are escapes, set input.quotes to escape.';
export const ESCAPES_UNCLEAR =
  'a backslash before a delimiter or a line end could be an escape, or the last character of its cell. Set input.quotes to escape for the first, and to none or double for the second.';

/** Reads the text both ways. `width` is that of the rows before it, if there are any. */
export function judgeBackslashes(text: string, atEnd: boolean, dialect: CsvDialect, width?: number): Backslashes {
  const { delimiter } = dialect;
  const escapes = escapesIn(text, delimiter);
  if (!escapes?.size) return 'text';
  const plain = parseRecords(text, dialect, atEnd);
  const escaped = parseRecords(text, escapeDialect(text, atEnd, delimiter), atEnd);
  const [plainShape, escapedShape] = [shapeOf(plain.records, width), shapeOf(escaped.records, width)];
  if (!escapedShape) return 'text';

  if (![delimiter, '\n', '\r'].some((separator) => escapes.has(separator))) {
    // PostgreSQL and MySQL write a null as \N and never escape a quote, which JSON in a cell does.
    if (escapes.has('"')) return 'text';
    return delimiter === '\t' && escaped.records.some((row) => row.includes('\\N')) ? 'escapes' : 'doubtful';
  }
  if (escapedShape.width === 1) return 'doubtful';
  if (!plainShape || plain.badQuote !== undefined) return 'escapes';
  if (plainShape.width === escapedShape.width && plainShape.rows === escapedShape.rows) {
    return delimiter === '|' && escapeDialect(text, atEnd, delimiter).enclosed ? 'escapes' : 'text';
  }
  // Letters after backslashes are more likely a path, such as C:\temp\.
  return [...escapes].some((next) => /\w/.test(next)) ? 'doubtful' : 'either';
}

export function escapeDialect(text: string, atEnd: boolean, delimiter: string): CsvDialect {
  const enclosed = areEnclosed(splitEscaped(text, delimiter, atEnd).records);
  return { delimiter, quotes: 'escape', spaced: false, enclosed };
}

/** Undefined unless all rows are equally wide. */
function shapeOf(records: string[][], known?: number): { width: number; rows: number } | undefined {
  const rows = records.filter((row) => row.some(isFilled));
  const width = known ?? rows[0]?.length;
  return width && rows.every((row) => row.length === width) ? { width, rows: rows.length } : undefined;
}
