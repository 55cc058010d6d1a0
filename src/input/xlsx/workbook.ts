import { posix } from 'node:path';
import { MAX_SHARED_TEXT_BYTES } from '../rows/limits.ts';
import { excerpt, refusal } from '../rows/reader.ts';
import { type Archive, decodeXml, type XmlListener } from './archive.ts';
import { type NumberStyle, numberStyle } from './values.ts';

export interface Sheet {
  name: string;
  path: string;
  isHidden: boolean;
}

const MAX_SHEETS_LISTED = 30;

/** What is needed to make sense of a sheet's cells. */
export interface Workbook {
  sheets: Sheet[];
  sharedText: string[];
  styles: NumberStyle[];
  /** Workbooks from old Macs count days from 1904. */
  from1904: boolean;
}

export async function readWorkbook(archive: Archive): Promise<Workbook> {
  const root = archive.has('_rels/.rels') ? await readLinks(archive, '') : [];
  const path = root.find(({ type }) => type === 'officeDocument')?.path;
  if (!path || !/workbook[^/]*\.xml$/i.test(path)) {
    throw refusal(archive.file, undefined, 'it is a zip file, but no .xlsx workbook. Unpack it, or save it as .xlsx.');
  }
  const links = await readLinks(archive, path);
  const sheets: Sheet[] = [];
  let from1904 = false;
  await archive.read(path, MAX_SHARED_TEXT_BYTES, {
    open(tag, read) {
      const attributes = read();
      if (tag === 'workbookPr') from1904 ||= ['1', 'true'].includes(attributes.date1904 ?? '');
      if (tag !== 'sheet') return;
      const id = Object.entries(attributes).find(([name]) => name.endsWith(':id'))?.[1];
      const link = links.find((link) => link.id === id && link.type === 'worksheet');
      const isHidden = (attributes.state ?? 'visible') !== 'visible';
      if (link) sheets.push({ name: decodeXml(attributes.name ?? ''), path: link.path, isHidden });
    },
  });

  const pathOf = (name: string): string | undefined =>
    links.find(({ type, path }) => type === name && archive.has(path))?.path;
  const sharedText = await readSharedText(archive, pathOf('sharedStrings'));
  return {
    sheets,
    sharedText,
    styles: await readStyles(archive, pathOf('styles')),
    from1904,
  };
}

/** The sheet of that name, whose case does not matter to a spreadsheet, or else the first visible one. */
export function chooseSheet({ sheets }: Workbook, file: string, wanted: string | number | undefined): Sheet {
  const loose = (name: string): string => name.trim().toLowerCase().normalize();
  const sheet =
    wanted === undefined
      ? sheets.find(({ isHidden }) => !isHidden)
      : (sheets.find(({ name }) => name === wanted) ?? sheets.find(({ name }) => loose(name) === loose(`${wanted}`)));
  if (sheet) return sheet;
  if (sheets.length === 0) throw refusal(file, undefined, 'the workbook has no sheet of cells. Save it again.');
  const cause = wanted === undefined ? 'no visible sheet' : `no sheet ${excerpt(`${wanted}`)}`;
  throw refusal(file, undefined, `the workbook has ${cause}. Set input.sheet to one of ${listSheets(sheets)}.`);
}

export function listSheets(sheets: Sheet[]): string {
  const names = sheets.slice(0, MAX_SHEETS_LISTED).map(({ name }) => excerpt(name));
  return names.join(', ') + (sheets.length > names.length ? ` and ${sheets.length - names.length} more` : '');
}

/** The files that the one at `path` refers to. */
async function readLinks(archive: Archive, path: string): Promise<{ id?: string; type: string; path: string }[]> {
  const { dir, base } = posix.parse(path);
  const links: { id?: string; type: string; path: string }[] = [];
  await archive.read(posix.join(dir, '_rels', `${base}.rels`), MAX_SHARED_TEXT_BYTES, {
    open(_, attributes) {
      const { Id, Type = '', Target } = attributes();
      if (Target) links.push({ id: Id, type: posix.basename(Type), path: posix.resolve('/', dir, Target).slice(1) });
    },
  });
  return links;
}

/** A phonetic guide, a second copy of content for older programs, and extensions. */
const ASIDES = ['rPh', 'Fallback', 'extLst'];

/** Gathers what a cell holds: its value, and its text from all its runs of formatting. Some writers give both. */
export class CellContent implements XmlListener {
  private content: { v?: string; t?: string } = {};
  private inside: 'v' | 't' | undefined;
  private asides = 0;

  open(tag: string): void {
    if (ASIDES.includes(tag)) this.asides++;
    this.inside = (tag === 't' || tag === 'v') && this.asides === 0 ? tag : undefined;
    if (this.inside) this.content[this.inside] ??= '';
  }

  text(text: string): void {
    if (this.inside) this.content[this.inside] += text;
  }

  close(tag: string): void {
    if (ASIDES.includes(tag)) this.asides--;
    this.inside = undefined;
  }

  take(): { value?: string; text?: string } {
    // Control characters are stored as _x000D_.
    const decoded = (stored?: string): string | undefined =>
      stored?.replace(/_x([\dA-Fa-f]{4})_/g, (_, hex) => String.fromCharCode(Number(`0x${hex}`)));
    const { v, t } = this.content;
    this.content = {};
    return { value: decoded(v), text: decoded(t) };
  }
}

async function readSharedText(archive: Archive, path: string | undefined): Promise<string[]> {
  const texts: string[] = [];
  if (!path) return texts;
  const cell = new CellContent();
  await archive.read(path, MAX_SHARED_TEXT_BYTES, {
    open: (tag) => cell.open(tag),
    text: (text) => cell.text(text),
    close(tag) {
      cell.close(tag);
      if (tag === 'si') texts.push(cell.take().text ?? '');
    },
  });
  return texts;
}

async function readStyles(archive: Archive, path: string | undefined): Promise<NumberStyle[]> {
  const styles: NumberStyle[] = [];
  if (!path) return styles;
  const codes = new Map<number, string>();
  let section = '';
  await archive.read(path, MAX_SHARED_TEXT_BYTES, {
    open(tag, attributes) {
      if (['numFmts', 'cellXfs', 'cellStyleXfs', 'dxfs'].includes(tag)) section = tag;
      const { numFmtId = '0', formatCode = '' } = attributes();
      const id = Number(numFmtId);
      if (section === 'numFmts' && tag === 'numFmt') codes.set(id, decodeXml(formatCode));
      if (section === 'cellXfs' && tag === 'xf') styles.push(numberStyle(id, codes.get(id)));
    },
  });
  return styles;
}
