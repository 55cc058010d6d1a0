import { type Cell, ExactNumber, type Row } from '../table/value-type.ts';
import { BadFileError, formatFileSize, formatName, mediaTypeOf, SIGNATURE_BYTES } from './formats.ts';

/** A file that a cell holds or names. */
export type FileInCell = HeldFile | { path: string } | { link: string };

/** The bytes stay in the cell's own text until they are needed. */
export interface HeldFile {
  text: string;
  encoding: 'base64' | 'utf8';
  name?: string;
}

const DATA_URI = /^data:[^,]{0,200};base64,/i;
/** No folder or file has a name this long, and a path without a dot in it is rarely a picture's. */
const LONG_BASE64 = /^[A-Za-z0-9+/]{256}/;
const SIGNATURE_CHARACTERS = (SIGNATURE_BYTES * 4) / 3;
const STARTS_AS_BASE64 = new RegExp(`^[A-Za-z0-9+/]{${SIGNATURE_CHARACTERS}}`);

/** The files of a cell that is given to `| file`: none if it is empty, and several if it is a list. */
export function filesIn(cell: Cell | undefined): FileInCell[] {
  if (cell === null || cell === undefined) return [];
  if (Array.isArray(cell)) return cell.flatMap(filesIn);
  if (typeof cell === 'string') return cell.trim() === '' ? [] : [fileInText(cell)];
  if (!isStruct(cell) || !('bytes' in cell || 'path' in cell)) {
    throw new BadFileError("holds no file. Give a file's bytes, a data URI, a path, or an s3:// or https:// address");
  }
  // Hugging Face keeps a picture's former path beside its bytes.
  const { bytes, path } = cell;
  if (typeof bytes !== 'string' || bytes === '') return filesIn(path);
  const held = heldIn(bytes) ?? { text: bytes, encoding: 'base64' };
  return [{ ...held, name: typeof path === 'string' ? path : undefined }];
}

function fileInText(text: string): FileInCell {
  const held = heldIn(text);
  if (held) return held;
  const name = text.trim();
  if (DATA_URI.test(name)) return { text: name.slice(name.indexOf(',') + 1), encoding: 'base64' };
  if (/^https:\/\//i.test(name)) return { link: name };
  return LONG_BASE64.test(name) && !name.includes('.') ? { text: name, encoding: 'base64' } : { path: name };
}

/** The picture or PDF whose bytes a text holds. A binary cell reads as base64, unless all its bytes are printable. */
function heldIn(text: string): HeldFile | undefined {
  if (text.startsWith('%PDF-') && text.includes('%%EOF')) return { text, encoding: 'utf8' };
  const base64 = DATA_URI.test(text) ? text.slice(text.indexOf(',') + 1) : text;
  if (!STARTS_AS_BASE64.test(base64)) return undefined;
  const held: HeldFile = { text: base64, encoding: 'base64' };
  return mediaTypeOf(headOf(held)) && held;
}

function headOf({ text, encoding }: HeldFile): Buffer {
  return Buffer.from(text.slice(0, SIGNATURE_CHARACTERS), encoding);
}

/** Whether a picture's or a PDF's bytes are anywhere in the cell. */
export function holdsFile(cell: Cell): boolean {
  if (typeof cell === 'string') return heldIn(cell) !== undefined;
  return (Array.isArray(cell) || isStruct(cell)) && Object.values(cell).some(holdsFile);
}

/** The cell for a person to read, with words such as `[PNG, 24 kB]` in place of each file's bytes. */
export function withFilesNamed(cell: Cell): Cell {
  if (Array.isArray(cell)) return cell.map(withFilesNamed);
  if (isStruct(cell)) return Object.fromEntries(Object.entries(cell).map(([key, one]) => [key, withFilesNamed(one)]));
  const held = typeof cell === 'string' ? heldIn(cell) : undefined;
  const type = held && mediaTypeOf(headOf(held));
  return type ? `[${formatName(type)}, ${formatFileSize(Buffer.byteLength(held.text, held.encoding))}]` : cell;
}

function isStruct(cell: Cell): cell is Row {
  return typeof cell === 'object' && cell !== null && !Array.isArray(cell) && !(cell instanceof ExactNumber);
}
