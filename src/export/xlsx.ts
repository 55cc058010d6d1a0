import { Zip, ZipDeflate } from 'fflate';
import { InvalidInputError } from '../errors.ts';
import { formatCount } from '../format.ts';
import { cellText } from '../table/cell-text.ts';
import { FORMULA } from '../table/csv-text.ts';
import { type Cell, ExactNumber } from '../table/value-type.ts';
import { cellsOf } from './columns.ts';
import type { ExportTable } from './formats.ts';

/** Excel's limits. The header takes one more row. */
const MAX_ROWS = 1_048_575;
const MAX_COLUMNS = 16_384;
const MAX_CELL_CHARACTERS = 32_767;
const MAX_DIGITS = 15;
/** A zip file needs other headers from 4 GiB on, and no spreadsheet opens a sheet of half that. */
const MAX_SHEET_BYTES = 2 * 1024 ** 3;

const STYLE = { header: 1, notFormula: 2 };
const OPEN_XML = 'http://schemas.openxmlformats.org';
const MAIN = `xmlns="${OPEN_XML}/spreadsheetml/2006/main"`;
const LINKS = `${OPEN_XML}/officeDocument/2006/relationships`;
const DECLARATION = '<?xml version="1.0" encoding="UTF-8" standalone="yes"?>\n';

const linksTo = (targets: Record<string, string>): string =>
  `<Relationships xmlns="${OPEN_XML}/package/2006/relationships">${Object.entries(targets)
    .map(([type, target]) => `<Relationship Id="${type}" Type="${LINKS}/${type}" Target="${target}"/>`)
    .join('')}</Relationships>`;
const typeOf = (part: string, type: string): string =>
  `<Override PartName="/xl/${part}.xml" ContentType="application/vnd.openxmlformats-officedocument.spreadsheetml.${type}+xml"/>`;

const FIXED_PARTS = {
  '[Content_Types].xml': `<Types xmlns="${OPEN_XML}/package/2006/content-types">
    <Default Extension="rels" ContentType="application/vnd.openxmlformats-package.relationships+xml"/>
    <Default Extension="xml" ContentType="application/xml"/>
    ${typeOf('workbook', 'sheet.main')}${typeOf('styles', 'styles')}${typeOf('worksheets/sheet1', 'worksheet')}</Types>`,
  '_rels/.rels': linksTo({ officeDocument: 'xl/workbook.xml' }),
  'xl/_rels/workbook.xml.rels': linksTo({ worksheet: 'worksheets/sheet1.xml', styles: 'styles.xml' }),
  'xl/workbook.xml': `<workbook ${MAIN} xmlns:r="${LINKS}"><bookViews><workbookView/></bookViews>
    <sheets><sheet name="Rows" sheetId="1" r:id="worksheet"/></sheets></workbook>`,
  'xl/styles.xml': `<styleSheet ${MAIN}>
    <fonts count="2"><font><sz val="11"/><name val="Calibri"/></font><font><b/><sz val="11"/><name val="Calibri"/></font></fonts>
    <fills count="2"><fill><patternFill patternType="none"/></fill><fill><patternFill patternType="gray125"/></fill></fills>
    <borders count="1"><border/></borders>
    <cellStyleXfs count="1"><xf/></cellStyleXfs>
    <cellXfs count="3"><xf xfId="0"/><xf xfId="0" fontId="1" applyFont="1"/><xf xfId="0" quotePrefix="1"/></cellXfs>
    <cellStyles count="1"><cellStyle name="Normal" xfId="0" builtinId="0"/></cellStyles></styleSheet>`,
};
const SHEET_START = `<worksheet ${MAIN}><sheetViews><sheetView workbookViewId="0">
  <pane ySplit="1" topLeftCell="A2" activePane="bottomLeft" state="frozen"/></sheetView></sheetViews><sheetData>`;

/** A workbook of one sheet. Its text is written in the cells, since a shared table of text would be held in memory. */
export async function* writeXlsx({ columns, rowCount, pieces }: ExportTable): AsyncGenerator<Uint8Array> {
  if (rowCount > MAX_ROWS) throw tooMuch(`The output has ${formatCount(rowCount)} rows, and a sheet`, MAX_ROWS);
  if (columns.length > MAX_COLUMNS) throw tooMuch(`There are ${columns.length} columns, and a sheet`, MAX_COLUMNS);

  const blocks: Uint8Array[] = [];
  const zip = new Zip((error, block) => {
    if (error) throw error;
    blocks.push(block);
  });
  const add = (path: string): ZipDeflate => {
    const part = new ZipDeflate(path, { level: 3 });
    zip.add(part);
    return part;
  };
  for (const [path, xml] of Object.entries(FIXED_PARTS)) add(path).push(Buffer.from(DECLARATION + xml), true);

  const letters = columns.map((_, index) => columnLetters(index));
  let number = 0;
  const rowXml = (cells: Cell[]): string => {
    number++;
    const written = cells.map((cell, index) => {
      const text = cellText(cell);
      if (text.length > MAX_CELL_CHARACTERS) {
        const place = `Row ${formatCount(number - 1)} has ${formatCount(text.length)} characters in "${columns[index]?.name}"`;
        throw tooMuch(`${place}, and a cell`, MAX_CELL_CHARACTERS);
      }
      return text === '' ? '' : `<c r="${letters[index]}${number}"${cellXml(cell, text, number === 1)}</c>`;
    });
    return `<row r="${number}">${written.join('')}</row>`;
  };

  const sheet = add('xl/worksheets/sheet1.xml');
  sheet.push(Buffer.from(DECLARATION + SHEET_START + rowXml(columns.map(({ name }) => name))));
  let size = 0;
  for await (const piece of pieces) {
    const xml = Buffer.from((await cellsOf(piece, columns)).map(rowXml).join(''));
    size += xml.length;
    if (size > MAX_SHEET_BYTES) throw tooMuch('The rows take too many bytes: a sheet', MAX_SHEET_BYTES);
    sheet.push(xml);
    yield* blocks.splice(0);
  }
  sheet.push(Buffer.from('</sheetData></worksheet>'), true);
  zip.end();
  yield* blocks;
}

/** The rest of a `<c>` element after its `r` attribute: its type, style and value. */
function cellXml(cell: Cell, text: string, isHeader: boolean): string {
  if (typeof cell === 'boolean') return ` t="b"><v>${Number(cell)}</v>`;
  if (isSafeNumber(cell, text)) return `><v>${text}</v>`;
  const style = isHeader ? STYLE.header : FORMULA.test(text) ? STYLE.notFormula : undefined;
  return `${style ? ` s="${style}"` : ''} t="inlineStr"><is><t xml:space="preserve">${xmlText(text)}</t></is>`;
}

/** A spreadsheet would round a long id or decimal, so those are written as text. */
function isSafeNumber(cell: Cell, text: string): boolean {
  if (typeof cell === 'number' && !Number.isInteger(cell)) return Number.isFinite(cell);
  if (typeof cell !== 'number' && typeof cell !== 'bigint' && !(cell instanceof ExactNumber)) return false;
  return Number.isFinite(Number(text)) && text.replace(/e.*|\D/gi, '').length <= MAX_DIGITS;
}

/**
 * A character that XML cannot hold is written as Excel's escape, such as `_x0001_`. Text that already looks like one
 * has its underscore escaped.
 */
function xmlText(text: string): string {
  const code = (character: string): string => character.charCodeAt(0).toString(16).toUpperCase().padStart(4, '0');
  return text
    .replace(/_(?=x[\dA-Fa-f]{4})|[^\t\n\r -\ufffd]/g, (character) => `_x${code(character)}_`)
    .replace(/[&<>\r]/g, (character) => `&#${character.charCodeAt(0)};`);
}

/** Column 0 is `A`, and column 26 is `AA`. */
function columnLetters(index: number): string {
  return (index < 26 ? '' : columnLetters(Math.floor(index / 26) - 1)) + String.fromCharCode(65 + (index % 26));
}

function tooMuch(subject: string, limit: number): InvalidInputError {
  return new InvalidInputError(`${subject} holds at most ${formatCount(limit)}. Export to .csv, .jsonl or .parquet.`);
}
