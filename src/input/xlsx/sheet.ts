import { refuseTooManyColumns } from '../rows/header.ts';
import { MAX_SHEET_BYTES } from '../rows/limits.ts';
import { type ReaderOptions, refusal } from '../rows/reader.ts';
import type { Archive, XmlListener } from './archive.ts';
import { dateCell, numberCell, type TypedCell, typed } from './values.ts';
import { CellContent, type Sheet, type Workbook } from './workbook.ts';

export interface SheetRow {
  /** As the spreadsheet shows it. */
  number: number;
  /** Ends with the last cell that holds something. */
  cells: TypedCell[];
}

const EMPTY = typed(null);

/** The rows of a sheet, a few at a time. */
export async function* readSheet(
  archive: Archive,
  workbook: Workbook,
  sheet: Sheet,
  { file, warn }: ReaderOptions,
): AsyncGenerator<SheetRow[]> {
  const rows: SheetRow[] = [];
  const content = new CellContent();
  let row: SheetRow = { number: 0, cells: [] };
  let column = -1;
  let attributes: Record<string, string | undefined> = {};
  let hasFormula = false;
  let warned = false;

  const closeCell = (): void => {
    const { value, text } = content.take();
    const isInline = text !== undefined && (attributes.t === 'inlineStr' || !value?.trim());
    if (isInline) attributes = { t: 'inlineStr' };
    // Spaces around a number or an index are only layout, and spaces alone are not 0.
    const isText = attributes.t === 'str' || attributes.t === 'inlineStr';
    const stored = (isInline ? text : isText ? value : value?.trim()) ?? '';
    if (stored === '') {
      if (!hasFormula || attributes.t === 'str' || warned) return;
      warn(`${file}:${row.number}: a formula has no saved result, and is read as empty. Open the file and save it.`);
      warned = true;
      return;
    }
    const cell = cellOf(stored, attributes, workbook);
    if (!cell) throw refusal(file, row.number, 'a cell refers to text that the workbook lacks. Save it again.');
    if (cell.cell === '') return;
    refuseTooManyColumns(column + 1, file);
    while (row.cells.length < column) row.cells.push(EMPTY);
    row.cells[column] = cell;
  };

  const listener: XmlListener = {
    open(tag, read) {
      content.open(tag);
      if (tag === 'f') hasFormula = true;
      if (tag === 'row') {
        row = { number: Number(read().r ?? row.number + 1), cells: [] };
        column = -1;
      } else if (tag === 'c') {
        attributes = read();
        column = attributes.r ? columnIndex(attributes.r) : column + 1;
        hasFormula = false;
      }
    },
    text: (text) => content.text(text),
    close(tag) {
      content.close(tag);
      if (tag === 'c') closeCell();
      if (tag === 'row' && row.cells.length > 0) rows.push(row);
    },
  };
  for await (const _ of archive.stream(sheet.path, MAX_SHEET_BYTES, listener)) yield rows.splice(0);
}

function cellOf(
  stored: string,
  { t: kind = 'n', s: style = '0' }: Record<string, string | undefined>,
  workbook: Workbook,
): TypedCell | undefined {
  if (kind === 'n') return numberCell(stored, workbook.styles[Number(style)] ?? 'plain', workbook.from1904);
  if (kind === 'b') return typed(stored === '1' || stored === 'true');
  if (kind === 'd') return dateCell(stored);
  const text = kind === 's' ? workbook.sharedText[Number(stored)] : stored;
  return text === undefined ? undefined : typed(text);
}

/** `A1` is in column 0, and `AA7` in column 26. */
function columnIndex(reference: string): number {
  const letters = reference.replace(/[^A-Za-z]/g, '').toUpperCase();
  return [...letters].reduce((number, letter) => number * 26 + letter.charCodeAt(0) - 64, 0) - 1;
}
