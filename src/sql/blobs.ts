import { mediaTypeOf, SIGNATURE_BYTES } from '../media/formats.ts';
import type { Cell } from '../table/value-type.ts';
import { ExactNumber } from '../table/value-type.ts';

const ESCAPE = /\\x([\dA-F]{2})/g;
/** DuckDB writes a BLOB as printable ASCII, with `\xNN` for every other byte. */
const NOT_IN_A_BLOB = /[^ -~]/;
const FILE_START = /\\x89PNG|\\xFF\\xD8\\xFF|GIF8[79]a|RIFF.{4,16}WEBP|%PDF-\d/;
/** More than a text would quote of a file's header. */
const LEAST_ESCAPES = 20;

/** The cell with each picture or PDF that came from a BLOB in base64, as it would read from a Parquet file. */
export function withBlobsDecoded(cell: Cell): Cell {
  if (typeof cell === 'string') return isFileInBlob(cell) ? bytesOf(cell).toString('base64') : cell;
  if (typeof cell !== 'object' || cell === null || cell instanceof ExactNumber) return cell;
  if (Array.isArray(cell)) return cell.map(withBlobsDecoded);
  return Object.fromEntries(Object.entries(cell).map(([name, inner]) => [name, withBlobsDecoded(inner)]));
}

/** The picture or PDF that `||` has joined into a prompt, in base64. A model would be sent its escapes, and guess. */
export function blobJoinedInto(prompt: string): string | undefined {
  const start = prompt.search(FILE_START);
  if (start === -1) return undefined;
  const [blob = ''] = prompt.slice(start).split(NOT_IN_A_BLOB, 1);
  const isFile = isFileInBlob(blob) && blob.split('\\x', LEAST_ESCAPES).length === LEAST_ESCAPES;
  return isFile ? bytesOf(blob).toString('base64') : undefined;
}

function isFileInBlob(text: string): boolean {
  const head = text.slice(0, 4 * SIGNATURE_BYTES);
  return head.includes('\\x') && mediaTypeOf(bytesOf(head)) !== undefined && !NOT_IN_A_BLOB.test(text);
}

function bytesOf(text: string): Buffer {
  return Buffer.from(
    text.replace(ESCAPE, (_, hex) => String.fromCharCode(Number.parseInt(hex, 16))),
    'latin1',
  );
}
