import { posix } from 'node:path';
import { MAX_SHARED_TEXT_BYTES } from '../rows/limits.ts';
import { refusal } from '../rows/reader.ts';
import { type Archive, decodeXml, type XmlListener } from './archive.ts';
import { type NumberStyle, numberStyle } from './values.ts';

/** What is needed to make sense of the first sheet's cells. */
export interface Workbook {
  sheet: { name: string; path: string };
  otherSheets: number;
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
  const sheets: Workbook['sheet'][] = [];
  let from1904 = false;
  await archive.read(path, MAX_SHARED_TEXT_BYTES, {
    open(tag, read) {
      const attributes = read();
      if (tag === 'workbookPr') from1904 ||= ['1', 'true'].includes(attributes.date1904 ?? '');
      if (tag !== 'sheet' || (attributes.state ?? 'visible') !== 'visible') return;
      const id = Object.entries(attributes).find(([name]) => name.endsWith(':id'))?.[1];
      const link = links.find((link) => link.id === id && link.type === 'worksheet');
      if (link) sheets.push({ name: decodeXml(attributes.name ?? ''), path: link.path });
    },
  });
  const [sheet] = sheets;
  if (!sheet) throw refusal(archive.file, undefined, 'the workbook has no visible sheet. Unhide the one to read.');

  const pathOf = (name: string): string | undefined =>
    links.find(({ type, path }) => type === name && archive.has(path))?.path;
  const sharedText = await readSharedText(archive, pathOf('sharedStrings'));
  return {
    sheet,
    otherSheets: sheets.length - 1,
    sharedText,
    styles: await readStyles(archive, pathOf('styles')),
    from1904,
  };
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

/** Gathers the text of a cell, from all its runs of formatting but without its phonetic guides. */
export class CellText implements XmlListener {
  private content = '';
  private inText = false;
  private inGuide = false;

  open(tag: string): void {
    if (tag === 'rPh') this.inGuide = true;
    this.inText = (tag === 't' || tag === 'v') && !this.inGuide;
  }

  text(text: string): void {
    if (this.inText) this.content += text;
  }

  close(tag: string): void {
    if (tag === 'rPh') this.inGuide = false;
    this.inText = false;
  }

  take(): string {
    // Control characters are stored as _x000D_.
    const text = this.content.replace(/_x([\dA-Fa-f]{4})_/g, (_, hex) => String.fromCharCode(Number(`0x${hex}`)));
    this.content = '';
    return text;
  }
}

async function readSharedText(archive: Archive, path: string | undefined): Promise<string[]> {
  const texts: string[] = [];
  if (!path) return texts;
  const cell = new CellText();
  await archive.read(path, MAX_SHARED_TEXT_BYTES, {
    open: (tag) => cell.open(tag),
    text: (text) => cell.text(text),
    close(tag) {
      cell.close(tag);
      if (tag === 'si') texts.push(cell.take());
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
