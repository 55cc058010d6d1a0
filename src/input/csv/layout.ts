import { extentOf, findHeader, isFilled, namesAll, SAMPLE_ROWS, warnOfDoubts } from '../rows/header.ts';
import { type ReaderOptions, refusal } from '../rows/reader.ts';
import { afterLines, LINE_BREAK } from '../text/lines.ts';
import {
  type Backslashes,
  ESCAPES_KEPT,
  ESCAPES_READ,
  ESCAPES_UNCLEAR,
  escapeDialect,
  judgeBackslashes,
} from './backslashes.ts';
import { type CsvDialect, linesOf, parseRecords, type Records } from './records.ts';

/** How a delimited file is written, as far as its first lines tell. */
export interface CsvLayout {
  dialect: CsvDialect;
  /** Undefined for a file without a header. */
  header?: string[];
  /** Without a header, the number of cells that most of the first rows have. */
  usualWidth?: number;
  /** The lines before the first row. */
  headerLines: number;
  /** Whether it was pasted with a Markdown code fence around it. */
  fenced: boolean;
}

interface Candidate {
  dialect: CsvDialect;
  rows: string[][];
  headerIndex: number;
  width: number;
  /** Whether the header names the job's placeholders. */
  named: boolean;
  /** The share of rows that are as wide as the header. */
  evenness: number;
  backslashes?: Backslashes;
}

/** Ctrl-A is the delimiter of Hive and Athena. */
const DELIMITERS = [',', '\t', ';', '|', '\x01'];

/** Reads the head with each likely delimiter and keeps the one that gives the best table. Undefined if it is blank. */
export function detectLayout(head: string, atEnd: boolean, options: ReaderOptions): CsvLayout | undefined {
  const { input, file } = options;
  const fenced = /^```\w*[\r\n]/.test(head);
  const declared = /^"?sep=(.)"?[,;\t]*[\r\n]/i.exec(head)?.[1];
  const givenLine = typeof input.header === 'number' ? input.header : undefined;
  const skipped = givenLine ? givenLine - 1 : Number(fenced || declared !== undefined);
  const text = head.slice(afterLines(head, skipped));

  const given = input.delimiter?.replace(/^(\\t|tab)$/i, '\t') ?? declared ?? (input.format === 'tsv' ? '\t' : '');
  if (/["\r\n]/.test(given)) throw refusal(file, undefined, 'input.delimiter cannot be a quote or a line break.');
  const present = DELIMITERS.filter((delimiter) => delimiter === ',' || text.includes(delimiter));
  const [best, second] = (given ? [given] : present)
    .map((delimiter) => tryDelimiter(text, atEnd, delimiter, options))
    .sort(bestFirst) as [Candidate, Candidate?];

  if (second && best.width > 1 && bestFirst(best, second) === 0) {
    const both = [best, second].map(({ dialect }) => JSON.stringify(dialect.delimiter)).join(' or ');
    throw refusal(file, undefined, `its columns could be separated by ${both}. Set input.delimiter in the job file.`);
  }
  const { rows, headerIndex, dialect, backslashes } = best;
  if (backslashes === 'either') throw refusal(file, undefined, ESCAPES_UNCLEAR);
  if (backslashes === 'escapes') options.warn(`${file}: ${ESCAPES_READ}`);
  if (input.header === false)
    return { ...withoutHeader(text, best, given !== '', options), headerLines: skipped, fenced };
  const header = rows[headerIndex];
  if (!header) return undefined;

  const above = rows.slice(0, headerIndex);
  warnOfDoubts(header, above, skipped + linesOf(above) + 1, options);
  return {
    dialect: header.length > 1 ? dialect : { ...dialect, delimiter: '', spaced: false },
    header,
    headerLines: skipped + linesOf([...above, header]),
    fenced,
  };
}

/** Without a header to go by, rows of uneven width are lines of text, unless the job asks for a second column. */
function withoutHeader(
  text: string,
  { dialect, rows, width, evenness, backslashes }: Candidate,
  isDelimiterGiven: boolean,
  { file, input, referenced, warn }: ReaderOptions,
): Pick<CsvLayout, 'dialect' | 'usualWidth'> {
  const widths = rows.flatMap((row) => (row.some(isFilled) ? row.length : []));
  const wantsColumns = referenced.some((name) => /^column_(?!1$)\d+$/.test(name.trim()));
  if (isDelimiterGiven || (width > 1 && (evenness >= 0.8 || wantsColumns))) {
    if (backslashes === 'doubtful') warn(`${file}: ${ESCAPES_KEPT}`);
    const count = (wanted: number): number => widths.filter((each) => each === wanted).length;
    return { dialect, usualWidth: [...new Set(widths)].sort((a, b) => count(b) - count(a) || a - b)[0] };
  }
  if (widths.length > 0 && !widths.includes(1)) {
    const cause = `its lines differ in their number of ${JSON.stringify(dialect.delimiter)}, so each is read as one cell`;
    warn(`${file}: ${cause}. To split them, set input.delimiter.`);
  }
  const lines = { ...dialect, delimiter: '' };
  if (!input.quotes && dialect.quotes !== 'escape' && judgeBackslashes(text, true, lines) === 'doubtful') {
    warn(`${file}: ${ESCAPES_KEPT}`);
  }
  return { dialect: lines, usualWidth: 1 };
}

/** Orders candidates by their first score that differs. */
function bestFirst(a: Candidate, b: Candidate): number {
  const scores = ({ named, width, evenness, headerIndex }: Candidate): number[] => [
    +named,
    +(width > 1),
    evenness,
    -headerIndex,
    width,
  ];
  const ofA = scores(a);
  return (
    scores(b)
      .map((score, index) => score - (ofA[index] as number))
      .find((difference) => difference !== 0) ?? 0
  );
}

function tryDelimiter(
  text: string,
  atEnd: boolean,
  delimiter: string,
  { input, referenced }: ReaderOptions,
): Candidate {
  // Hive has no quoting.
  const quotes =
    input.quotes ?? (delimiter === '\x01' && !input.delimiter ? 'none' : detectQuotes(text, atEnd, delimiter));
  const read = (dialect: CsvDialect): Candidate => {
    const rows = parseRecords(text, dialect, atEnd).records.slice(0, SAMPLE_ROWS);
    const isFixed = input.header === false || typeof input.header === 'number';
    const headerIndex = isFixed ? rows.findIndex((row) => row.some(isFilled)) : findHeader(rows, referenced);
    const header = rows[headerIndex] ?? [];
    const body = rows.slice(headerIndex + 1).filter((row) => row.some(isFilled));
    const even = body.filter((row) => row.length >= extentOf(header) && extentOf(row) <= header.length);
    const evenness = (even.length + 1) / (body.length + 1);
    return { dialect, rows, headerIndex, width: header.length, named: namesAll(header, referenced), evenness };
  };

  if (quotes === 'escape') return read(escapeDialect(text, atEnd, delimiter));
  const plain = read({ delimiter, quotes, spaced: false });
  const table = text.slice(afterLines(text, linesOf(plain.rows.slice(0, Math.max(0, plain.headerIndex)))));
  const backslashes = mayHaveEscapes(input) ? judgeBackslashes(table, atEnd, plain.dialect) : undefined;
  if (backslashes === 'escapes') return { ...read(escapeDialect(table, atEnd, delimiter)), backslashes };
  const spaced = input.header !== false && isSpaced(table, delimiter);
  return { ...(spaced ? read({ delimiter, quotes, spaced }) : plain), backslashes };
}

export function mayHaveEscapes({ quotes }: ReaderOptions['input']): boolean {
  return quotes === undefined || quotes === 'backslash';
}

/**
 * Whether the table is written as `a, b, c`: the header has a space after a delimiter, and in the first rows every
 * delimiter is followed by a space, a quote or an empty cell.
 */
function isSpaced(table: string, delimiter: string): boolean {
  const rows = table.replace(/"[^"]*("|$)/g, '"').split(LINE_BREAK, SAMPLE_ROWS);
  const afterDelimiters = rows.flatMap((row) => row.split(delimiter).slice(1));
  return !!rows[0]?.includes(`${delimiter} `) && afterDelimiters.every((cell) => /^([ "]|$)/.test(cell));
}

/** Assumes that a quote inside a cell is doubled, unless that misreads this text and another convention does not. */
function detectQuotes(text: string, atEnd: boolean, delimiter: string): CsvDialect['quotes'] {
  const read = (quotes: CsvDialect['quotes']): Records =>
    parseRecords(text, { delimiter, quotes, spaced: false }, atEnd);
  const isClean = ({ badQuote, strayQuotes }: Records): boolean => badQuote === undefined && strayQuotes === 0;
  const isRare = delimiter === '\t' || delimiter === '|';
  if (!text.includes(isRare ? '"' : '\\"')) return 'double';
  const doubled = read('double');
  if (isClean(doubled)) return 'double';
  if (text.includes('\\"') && isClean(read('backslash'))) return 'backslash';

  // Many tab-separated files quote nothing, since their text holds no tabs. Nor do warehouses, unless they are told to.
  const mayQuoteNothing = delimiter === '\t' || (isRare && doubled.badQuote !== undefined);
  const widths = new Set(read('none').records.flatMap((row) => (row.some(isFilled) ? row.length : [])));
  return mayQuoteNothing && widths.size === 1 && !widths.has(1) ? 'none' : 'double';
}
