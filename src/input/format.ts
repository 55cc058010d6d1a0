import type { Packing } from './packed/packing.ts';
import { namesAll } from './rows/header.ts';
import { type ReaderOptions, refusal } from './rows/reader.ts';
import { LINE_BREAK } from './text/lines.ts';
import { TXT_COLUMN } from './txt.ts';

/** What the first bytes of a file show it to be. Text, packed or not, then has a `TextFormat`. */
export type Container = Packing | 'parquet' | 'avro' | 'xlsx' | 'text';
export type TextFormat = 'csv' | 'json' | 'txt';

/** As far as the signature of tar, which comes last. */
export const SIGNATURE_BYTES = 265;

/** Matched against the first bytes, in hexadecimal. */
const SIGNATURES: [RegExp, Container][] = [
  [/^1f8b/, 'gzip'],
  [/^(28b52ffd|5.2a4d18)/, 'zstd'],
  [/^425a683.(314159265359|177245385090)/, 'bzip2'],
  // Text may start with PAR1 too, but it does not go on with a control character.
  [/^504152(31|45)(0[0-8]|1)|^5041523150415231/, 'parquet'],
  [/^4f626a01/, 'avro'],
  [/^504b(0304|0506)/, 'zip'],
];

const UNREADABLE: [RegExp, string][] = [
  [/^d0cf11e0/, 'an old .xls workbook, or one with a password. Save it as .xlsx without a password'],
  [/^(fd377a58|04224d18|377abcaf|526172211a07)/, 'compressed with xz, lz4, 7z or rar. Unpack it first'],
  [/^.{514}7573746172(00|202000)/, 'a tar archive. Unpack it, and give the folder'],
  [/^(4152524f57310000|ffffffff.{6}00|46454131(00){4})/, 'an Arrow or Feather file. Export it as Parquet'],
  [/^4f5243[01]/, 'an ORC file. Export it as Parquet'],
  [/^53514c69746520666f/, 'a SQLite database. Export a table of it as Parquet or CSV'],
  [
    /^(255044462d|89504e47|ffd8ff)/,
    'a PDF or an image, not a table. Leave it out of the input, or set input.format to files',
  ],
];

/** Goes by the first bytes, since an extension may be wrong. */
export function containerOf(head: Buffer, { file, input }: ReaderOptions): Container {
  const hex = head.toString('hex');
  const unreadable = UNREADABLE.find(([signature]) => signature.test(hex));
  if (unreadable) throw refusal(file, undefined, `it is ${unreadable[1]}.`);
  const container = SIGNATURES.find(([signature]) => signature.test(hex))?.[1];
  return container ?? (input.format === 'parquet' || input.format === 'xlsx' ? input.format : 'text');
}

/** The content decides where it is clear, and the extension otherwise. */
export function textFormatOf(head: string, name: string, { file, input, referenced }: ReaderOptions): TextFormat {
  if (input.format) return input.format === 'txt' ? 'txt' : input.format.startsWith('json') ? 'json' : 'csv';
  const extension = /\.(\w+)(\.gz|\.gzip)?$/i.exec(name)?.[1]?.toLowerCase() ?? '';
  const looksLikeJson = /^\s*(\[\s*)?\{\s*("[^"\r\n]*"\s*:|\})|^\s*\[\s*\]\s*$/.test(head);

  if (extension === 'txt') {
    if (input.delimiter || input.header) return 'csv';
    const wantsLines = referenced.every((name) => name.trim().toLowerCase() === TXT_COLUMN);
    if (looksLikeJson) return wantsLines && !head.includes(`"${TXT_COLUMN}"`) ? 'txt' : 'json';
    // Spreadsheets save tab-separated tables as .txt.
    const rows = head.split(LINE_BREAK, wantsLines ? 1 : 50).map((line) => line.replaceAll('"', '').split(/[\t,;|]/));
    return rows.some((row) => namesAll(row, referenced) && (row.length > 1 || !wantsLines)) ? 'csv' : 'txt';
  }
  if (looksLikeJson || (/json/.test(extension) && /^[ \t]*[[{]/m.test(head))) return 'json';
  if (/^\s*<(!doctype|html|\?xml|table)/i.test(head)) {
    throw refusal(file, undefined, 'it is a web page or XML, not a table. Export it as CSV, or set input.format.');
  }
  return 'csv';
}
