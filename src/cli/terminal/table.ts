import stringWidth from 'string-width';
import { withFilesNamed } from '../../media/cell.ts';
import { cellText } from '../../table/cell-text.ts';
import type { Row } from '../../table/value-type.ts';
import { printable } from './terminal.ts';

const GAP = '  ';
const MIN_COLUMN_WIDTH = 16;
const MAX_COLUMN_WIDTH = 200;
const PIPE_WIDTH = 160;

/**
 * Lays rows out in columns, one line each. Where they do not fit, the widest columns are cut first, but never those
 * named in `whole`. If a row would still wrap in a terminal, each cell is printed on a line of its own.
 */
export function formatTable(columns: string[], rows: Row[], terminalWidth?: number, whole: string[] = []): string {
  const width = terminalWidth ?? PIPE_WIDTH;
  const isWhole = columns.map((name) => whole.includes(name));
  const lines = [columns, ...rows.map((row) => columns.map((name) => cellText(withFilesNamed(row[name] ?? null))))].map(
    (line) => line.map((text, at) => printable(isWhole[at] ? text : text.slice(0, MAX_COLUMN_WIDTH * 2))),
  );
  const natural = columns.map((_, at) =>
    lines.reduce((widest, line) => Math.max(widest, stringWidth(line[at] ?? '')), 1),
  );
  const widthsAt = (cap: number): number[] =>
    natural.map((wanted, at) => (isWhole[at] ? wanted : Math.min(wanted, cap)));
  const fits = (cap: number): boolean =>
    widthsAt(cap).reduce((sum, length) => sum + GAP.length + length, -GAP.length) <= width;
  let cap = MAX_COLUMN_WIDTH;
  while (cap > MIN_COLUMN_WIDTH && !fits(cap)) cap--;
  if (terminalWidth && !fits(cap)) return formatRecords(lines, width, isWhole);

  const widths = widthsAt(cap);
  const rule = widths.map((length) => '─'.repeat(length));
  const layOut = (line: string[]): string => widths.map((length, at) => fit(line[at] ?? '', length)).join(GAP);
  return lines
    .toSpliced(1, 0, rule)
    .map((line) => `${layOut(line).trimEnd()}\n`)
    .join('');
}

function formatRecords([names = [], ...records]: string[][], width: number, isWhole: boolean[]): string {
  const nameWidth = Math.min(Math.max(...names.map((name) => stringWidth(name))), Math.floor(width / 3));
  const cellWidth = Math.max(1, width - nameWidth - GAP.length);
  const line = (cell: string, at: number): string =>
    `${(fit(names[at] ?? '', nameWidth) + GAP + (isWhole[at] ? cell : fit(cell, cellWidth))).trimEnd()}\n`;
  return records.map((cells) => cells.map(line).join('')).join('\n');
}

const graphemes = new Intl.Segmenter();

function fit(text: string, width: number): string {
  const spare = width - stringWidth(text);
  if (spare >= 0) return text + ' '.repeat(spare);
  let kept = '';
  let room = width - 1;
  for (const { segment } of graphemes.segment(text)) {
    if (stringWidth(segment) > room) break;
    kept += segment;
    room -= stringWidth(segment);
  }
  return `${kept}…${' '.repeat(room)}`;
}
