import { columnNames, extentOf, isFilled } from '../rows/header.ts';
import { MAX_COLUMNS } from '../rows/limits.ts';
import { excerpt, type ParsedRows, type ReaderOptions, refusal } from '../rows/reader.ts';
import { afterLines, countLineBreaks, LINE_BREAK } from '../text/lines.ts';
import type { TextReader } from '../text/text-reader.ts';
import { detectLayout, type Layout } from './layout.ts';
import { linesOf, parseRecords } from './records.ts';

export interface CsvState {
  layout: Layout;
  /** The columns in use. An unnamed one at the end counts only once a row has filled it. */
  width: number;
  /** A line of dashes follows the header, as in the output of a database shell, which also ends with a row count. */
  ruled?: boolean;
}

const HEAD_LINES = 20;
const RULE = /^(?=.*---)[-+|:,;\t ]+$/;
const ROW_COUNT = /^\(\d+ rows?( affected)?\)\s*$/;
const SHORT_ROW = 'this row is short, and ends in nulls. If a line break cut it in two, put quotes around that text.';
const LONG_ROW = 'this row is longer than the header. If a delimiter cut a text in two, put quotes around it.';
const LONG_ROW_HINT = 'It probably opens a quote that is never closed. Close it, or set input.quotes to none.';

export async function* readCsv(
  reader: TextReader,
  options: ReaderOptions,
  from?: CsvState,
): AsyncGenerator<ParsedRows> {
  const state = from ?? (await readHeader(reader, options));
  if (!state) return;
  const { layout, ruled } = state;
  const { header = [], dialect } = layout;
  const maxWidth = layout.header?.length ?? MAX_COLUMNS;
  const named = extentOf(header);
  let names = columnNames(header, state.width, options.file);
  let warned = false;
  // Whether an unquoted line break or delimiter seems to have cut a cell in two. The sign of a delimiter is an extra
  // cell together with one that starts with a space, as after a comma in a sentence.
  const looksCut = (row: string[]): boolean =>
    row.length < named ||
    (named > 0 &&
      row.length > named &&
      (row.length > maxWidth || extentOf(row) > named) &&
      row.some((cell) => /^ \S/.test(cell)));

  do {
    const restart = { position: reader.position, state: { ...state, width: names.length } };
    const { records, consumed, badQuote } = parseRecords(reader.text, dialect, reader.atEnd);
    const rows = records.filter((record) => isRow(record, layout) && !(ruled && isDecoration(record)));
    const lineOf = (row: string[]): number => reader.lineAt(0) + linesOf(records.slice(0, records.indexOf(row)));
    const odd: string[] | undefined = warned ? undefined : rows.find(looksCut);
    if (odd) options.warn(`${options.file}:${lineOf(odd)}: ${odd.length < named ? SHORT_ROW : LONG_ROW}`);
    warned ||= odd !== undefined;

    for (const row of rows) {
      if (row.length <= named) continue;
      const extent = extentOf(row);
      if (extent > maxWidth) throw refusal(options.file, lineOf(row), tooManyCells(row, maxWidth));
      row.length = Math.max(extent, named);
      if (row.length > names.length) names = columnNames(header, row.length, options.file);
    }
    if (badQuote !== undefined) throw quoteRefusal(reader, badQuote);
    reader.consume(consumed);
    yield { names, columnsAreFinal: names.length === maxWidth, rows, restart };
  } while (await reader.extend(LONG_ROW_HINT));
}

async function readHeader(reader: TextReader, options: ReaderOptions): Promise<CsvState | undefined> {
  const { header: headerLine } = options.input;
  const wantedLines = HEAD_LINES + Number(headerLine ?? 0);
  // Detection wants HEAD_LINES lines, but makes do with one whole line once the text has reached 1 MiB.
  while (countLineBreaks(reader.text) < (reader.text.length < 2 ** 20 ? wantedLines : 1)) {
    if (!(await reader.extend(LONG_ROW_HINT))) break;
  }

  for (;;) {
    const layout = detectLayout(reader.text, reader.atEnd, options);
    if (layout) {
      reader.consume(afterLines(reader.text, layout.headerLines));
      const header = layout.header ?? [];
      const [nextLine = ''] = reader.text.split(LINE_BREAK, 1);
      const ruled = header.length > 1 && RULE.test(nextLine);
      if (ruled)
        options.warn(`${options.file}:${reader.lineAt(0)}: lines of dashes, like this one, are not read as rows.`);
      return { layout, width: extentOf(header), ruled };
    }
    if (await reader.extend(LONG_ROW_HINT)) continue;
    if (typeof headerLine === 'number') throw refusal(options.file, headerLine, 'input.header is past the last row.');
    if (/^\s*"|[,;\t|]"[^"]/.test(reader.text)) throw quoteRefusal(reader, reader.text.indexOf('"'));
    return undefined;
  }
}

function isRow(record: string[], { dialect, fenced }: Layout): boolean {
  if (record.length === 1 && fenced && record[0]?.trim() === '```') return false;
  return record.some(isFilled) && (dialect.delimiter !== '' || /[^\s,;|]/.test(record[0] as string));
}

function isDecoration(record: string[]): boolean {
  const line = record.join('');
  return RULE.test(line) || ROW_COUNT.test(line);
}

function tooManyCells(row: string[], width: number): string {
  const cause = `this row has ${extentOf(row)} cells but there are ${width} columns, so ${excerpt(row.findLast(isFilled) ?? '')} has none`;
  return `${cause}. Put quotes around text that holds the delimiter, or set input.delimiter or input.header.`;
}

function quoteRefusal(reader: TextReader, index: number): Error {
  const [cell = ''] = reader.text.slice(index, index + 100).split(/[\r\n]/);
  const remedy = 'Close it and double the quotes inside it, or set input.quotes to backslash or none.';
  return reader.refusal(
    index,
    `the quote that opens ${excerpt(cell.slice(1))} is not closed where its cell ends. ${remedy}`,
  );
}
