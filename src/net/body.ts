import { isAscii, isUtf8 } from 'node:buffer';
import zlib from 'node:zlib';
import { codeOf } from '../errors.ts';
import { header, type ResponseHeaders } from './headers.ts';
import type { HttpResponse } from './transport.ts';

/** A body as text. With a `fault`, the text is what could be made out, and is good only for an error's message. */
export interface BodyText {
  text: string;
  fault?: BodyFault;
}

export interface BodyFault {
  kind: 'oversized' | 'cut_short' | 'unreadable';
  message: string;
}

type Decompress = (bytes: Buffer, options: { maxOutputLength: number }) => Buffer;

const DECOMPRESSORS = new Map<string, Decompress | undefined>([
  ['gzip', zlib.gunzipSync],
  ['x-gzip', zlib.gunzipSync],
  // Some servers leave out the zlib header that the standard asks for.
  ['deflate', (bytes, options) => (hasZlibHeader(bytes) ? zlib.inflateSync : zlib.inflateRawSync)(bytes, options)],
  ['br', zlib.brotliDecompressSync],
  // From Node 22.15.
  ['zstd', (zlib as { zstdDecompressSync?: Decompress }).zstdDecompressSync],
]);
/** Servers also put a character set in the header by mistake. */
const NO_COMPRESSION = /^(|identity|none|binary|[78]bit|utf-?8)$/;
const MAX_COMPRESSIONS = 3;
const BINARY_TYPE =
  /^\s*((image|audio|video|font)\/(?![^;]*\+xml)|application\/[^;]*\b(pdf|g?zip|protobuf|msgpack|cbor)\b)/i;
const BYTE_ORDER_MARKS = new Map([
  [0xefbb, 'utf-8'],
  [0xfffe, 'utf-16le'],
  [0xfeff, 'utf-16be'],
]);
const CHARSET_IN_MARKUP = /^\s*<\?xml[^>]*encoding=["']([\w-]+)|<meta[^>]*charset=["']?([\w-]+)/i;

/** Undoes a response's compression, to at most `maxBytes`, and reads it in its character set without guessing. */
export function bodyText({ headers, body }: HttpResponse, maxBytes: number): BodyText {
  const bytes = headers['content-encoding'] && body.length > 0 ? decompress(body, headers, maxBytes) : body;
  if (!Buffer.isBuffer(bytes)) return { text: '', fault: bytes };
  if (bytes.length === 0) return { text: '' };

  const type = header(headers, 'content-type') ?? '';
  if (BINARY_TYPE.test(type)) return unreadable('', `the reply is ${type}, not text`);
  const charset = charsetOf(bytes, type);
  const text = decode(bytes, charset);
  if (text?.includes('\0') || (text === undefined && bytes.includes(0))) {
    return unreadable('', 'the reply is binary data, not text');
  }
  return text === undefined ? unreadable(bytes.toString(), `the reply cannot be read as ${charset}`) : { text };
}

function unreadable(text: string, message: string): BodyText {
  return { text, fault: { kind: 'unreadable', message } };
}

function decompress(body: Buffer, headers: ResponseHeaders, maxBytes: number): Buffer | BodyFault {
  const stated = String(headers['content-encoding']).toLowerCase();
  const codings = stated.split(/\s*,\s*/).filter((coding) => !NO_COMPRESSION.test(coding));
  let bytes = body;
  for (const coding of codings.reverse()) {
    const decompressor = DECOMPRESSORS.get(coding);
    if (!decompressor || codings.length > MAX_COMPRESSIONS) {
      return { kind: 'unreadable', message: `the reply has the content-encoding ${stated}, which cannot be read` };
    }
    try {
      bytes = decompressor(bytes, { maxOutputLength: maxBytes });
    } catch (error) {
      if (codeOf(error) === 'ERR_BUFFER_TOO_LARGE') {
        return { kind: 'oversized', message: `the reply unpacks to more than the limit of ${maxBytes / 2 ** 20} MiB` };
      }
      if (codeOf(error) === 'Z_BUF_ERROR') return { kind: 'cut_short', message: `the ${coding} reply is cut short` };
      return { kind: 'unreadable', message: `the reply is not the ${coding} that its content-encoding says` };
    }
  }
  return bytes;
}

function hasZlibHeader(bytes: Buffer): boolean {
  return bytes.length >= 2 && (bytes.readUInt8(0) & 0x0f) === 8 && bytes.readUInt16BE(0) % 31 === 0;
}

function charsetOf(bytes: Buffer, type: string): string {
  const marked = bytes.length >= 2 ? BYTE_ORDER_MARKS.get(bytes.readUInt16BE(0)) : undefined;
  if (marked && (marked !== 'utf-8' || bytes[2] === 0xbf)) return marked;
  const stated = /charset\s*=\s*["']?([\w:.-]+)/i.exec(type)?.[1]?.toLowerCase();
  if (stated === undefined) {
    const declared = /html|xml/i.test(type) ? CHARSET_IN_MARKUP.exec(bytes.toString('latin1', 0, 1024)) : null;
    return (declared?.[1] ?? declared?.[2])?.toLowerCase() ?? 'utf-8';
  }
  // Java's servers label all that they send as Latin-1 by default, and JSON is UTF-8 whatever its label says.
  const isMislabelled = stated === 'iso-8859-1' && /json/i.test(type) && isUtf8(bytes);
  return isMislabelled || /^(utf-?8|(us-)?ascii$)/.test(stated) ? 'utf-8' : stated;
}

/** Undefined if the bytes are not valid in the character set, or it is not known. */
function decode(bytes: Buffer, charset: string): string | undefined {
  if (charset === 'utf-8') {
    if (!isUtf8(bytes)) return undefined;
    const text = bytes.toString();
    return text.startsWith('\ufeff') ? text.slice(1) : text;
  }
  try {
    // Without `stream`, Node 20 reads windows-1252 as Latin-1.
    const decoder = new TextDecoder(charset, { fatal: true });
    return decoder.decode(bytes, { stream: true }) + decoder.decode();
  } catch (error) {
    // Nearly all character sets agree on ASCII. These few spell other characters with it.
    const agreesOnAscii = codeOf(error) === 'ERR_ENCODING_NOT_SUPPORTED' && !/utf|2022|hz/.test(charset);
    return agreesOnAscii && isAscii(bytes) ? bytes.toString() : undefined;
  }
}
