import { mediaTypeOf, SIGNATURE_BYTES } from '../media/formats.ts';
import type { Cell } from '../table/value-type.ts';
import { ExactNumber } from '../table/value-type.ts';

const ESCAPE = /\\x([\dA-F]{2})/g;
/** DuckDB writes a BLOB as printable ASCII, with `\xNN` for every other byte. */
const NOT_IN_A_BLOB = /[^ -~]/;

/** The cell with each picture or PDF that came from a BLOB in base64, as it would read from a Parquet file. */
export function withBlobsDecoded(cell: Cell): Cell {
  if (typeof cell === 'string') return isFileInBlob(cell) ? bytesOf(cell).toString('base64') : cell;
  if (typeof cell !== 'object' || cell === null || cell instanceof ExactNumber) return cell;
  if (Array.isArray(cell)) return cell.map(withBlobsDecoded);
  return Object.fromEntries(Object.entries(cell).map(([name, inner]) => [name, withBlobsDecoded(inner)]));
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
