import { buffer } from 'node:stream/consumers';
import type { ObjectInfo, ObjectStore } from '../../stores/object-store.ts';
import { cellText } from '../../table/cell-text.ts';
import { columnNames, extentOf, findHeader, isFilled, namesAll, SAMPLE_ROWS, warnOfDoubts } from '../rows/header.ts';
import { MAX_XLSX_BYTES, sizeText } from '../rows/limits.ts';
import { excerpt, type ParsedRows, type ReaderOptions, refusal } from '../rows/reader.ts';
import { Archive } from './archive.ts';
import { readSheet, type SheetRow } from './sheet.ts';
import { chooseSheet, listSheets, readWorkbook, type Sheet, type Workbook } from './workbook.ts';

interface Header {
  cells: string[];
  /** Rows up to this number are not data. */
  number: number;
  /** Empty columns to the left of the table. */
  margin: number;
}

/** Reads one sheet. It can only be read from its top, so `restart` is the number of rows to pass over. */
export async function* readXlsx(
  objects: ObjectStore,
  object: ObjectInfo,
  options: ReaderOptions,
  restart?: number,
): AsyncGenerator<ParsedRows> {
  const { file } = options;
  if (object.size > MAX_XLSX_BYTES) {
    throw refusal(file, undefined, `it is over the limit of ${sizeText(MAX_XLSX_BYTES)} for xlsx. Save it as CSV.`);
  }
  const reading = restart === undefined ? options : { ...options, warn: () => {} };
  const archive = await Archive.open(await buffer(objects.read(object)), file);
  const workbook = await readWorkbook(archive);
  const sheet = chooseSheet(workbook, file, options.input.sheet);
  if (options.input.sheet === undefined && restart === undefined)
    await checkOtherSheets(archive, workbook, sheet, options);

  let header: Header | undefined;
  let names: string[] = [];
  let seen = 0;
  for await (const group of withLongHead(readSheet(archive, workbook, sheet, reading))) {
    header ??= headerOf(group, reading);
    if (!header) continue;
    const { number, margin } = header;
    const data = group.filter((row) => row.number > number && textOf(row).some(isFilled));
    const outside = data.find(({ cells }) => cells.slice(0, margin).some(({ cell }) => cell !== null));
    if (outside) throw refusal(file, outside.number, 'a cell lies to the left of the header. Give its column a name.');

    const rows = data.map(({ cells }) => cells.slice(margin));
    const width = rows.reduce((widest, row) => Math.max(widest, row.length), extentOf(header.cells));
    if (width > names.length) names = columnNames(header.cells, width, file);
    const fresh = rows.slice(Math.max(0, (restart ?? 0) - seen));
    seen += rows.length;
    yield {
      names,
      rows: fresh.map((row) => row.map(({ cell }) => cell)),
      types: fresh.map((row) => row.map(({ type }) => type)),
      restart: seen - fresh.length,
    };
  }
}

/** Refuses the workbook if the table is clearly on another sheet than the first, which may be a cover or empty. */
async function checkOtherSheets(
  archive: Archive,
  workbook: Workbook,
  first: Sheet,
  options: ReaderOptions,
): Promise<void> {
  const { file, referenced, warn } = options;
  const visible = workbook.sheets.filter(({ isHidden }) => !isHidden);
  if (visible.length === 1) return;
  const quiet = { ...options, warn: () => {} };
  const namesOn = async (sheet: Sheet): Promise<string[] | undefined> => {
    for await (const rows of withLongHead(readSheet(archive, workbook, sheet, quiet))) {
      const header = rows.length > 0 ? headerOf(rows, quiet) : undefined;
      return header && columnNames(header.cells, Math.max(...rows.map(({ cells }) => cells.length)), file);
    }
    return undefined;
  };
  const fits = (names?: string[]): boolean => !!names && (referenced.length === 0 || namesAll(names, referenced));

  const remedy = `To read another, set input.sheet to one of ${listSheets(visible)}.`;
  const names = await namesOn(first);
  for (const other of fits(names) ? [] : visible.slice(1)) {
    const found = await namesOn(other);
    if (names ? !fits(found) : !found) continue;
    const cause = names ? `lacks the job's columns, which ${excerpt(other.name)} has` : 'is empty';
    throw refusal(file, undefined, `its first sheet, ${excerpt(first.name)}, ${cause}. ${remedy}`);
  }
  warn(`${file}: only its first sheet, ${excerpt(first.name)}, is read. ${remedy}`);
}

/** Makes the first group long enough to find the header in. */
async function* withLongHead(groups: AsyncIterable<SheetRow[]>): AsyncGenerator<SheetRow[]> {
  let head: SheetRow[] | undefined = [];
  for await (const group of groups) {
    if (!head) yield group;
    else if (head.push(...group) >= SAMPLE_ROWS) {
      yield head;
      head = undefined;
    }
  }
  if (head) yield head;
}

function headerOf(rows: SheetRow[], options: ReaderOptions): Header | undefined {
  const { header: given } = options.input;
  const head = rows.filter(({ number }) => typeof given !== 'number' || number >= given).slice(0, SAMPLE_ROWS);
  const firstFilled = ({ cells }: SheetRow): number => cells.findIndex(({ cell }) => cell !== null);
  const margin = Math.min(...head.map(firstFilled));
  if (given === false) return { cells: [], number: 0, margin: 0 };

  // As in a CSV that was saved from the sheet, rows are equally wide, and a blank row stands for each gap.
  const width = Math.max(...head.map(({ cells }) => cells.length));
  const lines = head.flatMap((row, index) => {
    const line = {
      number: row.number,
      cells: [...textOf(row), ...Array(width - row.cells.length).fill('')].slice(margin),
    };
    return row.number > (head[index - 1] ?? row).number + 1 ? [{ number: row.number - 1, cells: [] }, line] : [line];
  });
  const table = lines.map(({ cells }) => cells);
  const index = typeof given === 'number' ? 0 : findHeader(table, options.referenced);
  const line = lines[index];
  if (!line) return undefined;
  warnOfDoubts(line.cells, table.slice(0, index), line.number, options);
  // A title may stand further left than the table.
  const tableMargin = Math.min(...head.filter(({ number }) => number >= line.number).map(firstFilled));
  return { number: line.number, cells: line.cells.slice(tableMargin - margin), margin: tableMargin };
}

function textOf({ cells }: SheetRow): string[] {
  return cells.map(({ cell }) => cellText(cell));
}
