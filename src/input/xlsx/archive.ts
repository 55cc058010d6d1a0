import type { Readable } from 'node:stream';
import { promisify } from 'node:util';
import { Parser } from 'saxen';
import yauzl, { type Entry, type Options, type ZipFile } from 'yauzl';
import { InvalidInputError, messageOf } from '../../errors.ts';
import { MAX_ROW_CHARACTERS, sizeText } from '../rows/limits.ts';
import { refusal } from '../rows/reader.ts';

/** Tag names come without their namespace prefix. */
export interface XmlListener {
  open?(tag: string, attributes: () => Record<string, string | undefined>): void;
  text?(text: string): void;
  close?(tag: string): void;
}

/** An xlsx file, which is a zip archive of XML files. */
export class Archive {
  private constructor(
    private readonly zip: ZipFile,
    private readonly entries: Map<string, Entry>,
    readonly file: string,
  ) {}

  static async open(bytes: Buffer, file: string): Promise<Archive> {
    try {
      const zip = await promisify<Buffer, Options, ZipFile>(yauzl.fromBuffer)(bytes, {});
      const entries = new Map<string, Entry>();
      zip.on('entry', (entry: Entry) => entries.set(entry.fileName.toLowerCase(), entry));
      await new Promise((resolve, reject) => zip.on('end', resolve).on('error', reject));
      return new Archive(zip, entries, file);
    } catch (error) {
      throw damaged(file, error);
    }
  }

  has(path: string): boolean {
    return this.entries.has(path.toLowerCase());
  }

  async read(path: string, maxBytes: number, listener: XmlListener): Promise<void> {
    for await (const _ of this.stream(path, maxBytes, listener));
  }

  /** Feeds an XML file to the listener, and pauses after each block. */
  async *stream(path: string, maxBytes: number, listener: XmlListener): AsyncGenerator<void> {
    const entry = this.entries.get(path.toLowerCase());
    if (!entry) throw damaged(this.file, `it lacks ${path}`);
    if (entry.uncompressedSize > maxBytes) {
      throw refusal(this.file, undefined, `its ${path} is over the limit of ${sizeText(maxBytes)}. Save it as CSV.`);
    }
    let sinceTag = 0;
    const parser = parserFor(listener);
    try {
      const blocks = await promisify<Entry, Readable>(this.zip.openReadStream.bind(this.zip))(entry);
      const decoder = new TextDecoder('utf-8', { fatal: true });
      for await (const block of blocks as AsyncIterable<Buffer>) {
        sinceTag = block.includes('<') ? 0 : sinceTag + block.length;
        if (sinceTag > MAX_ROW_CHARACTERS / 4) throw new Error('a cell is far longer than a spreadsheet allows');
        parser.write(decoder.decode(block, { stream: true }));
        yield;
      }
      parser.end();
    } catch (error) {
      throw error instanceof InvalidInputError ? error : damaged(this.file, error);
    }
  }
}

function parserFor(listener: XmlListener): Parser {
  const local = (name: string): string => name.slice(name.indexOf(':') + 1);
  const parser = new Parser();
  parser.on('openTag', (name, attributes) => listener.open?.(local(name), attributes));
  parser.on('closeTag', (name) => listener.close?.(local(name)));
  parser.on('text', (text) => listener.text?.(decodeXml(text)));
  parser.on('cdata', (text) => listener.text?.(text));
  parser.on('error', (error) => {
    throw error;
  });
  return parser;
}

const ENTITIES: Record<string, string> = { amp: '&', lt: '<', gt: '>', quot: '"', apos: "'" };

/** saxen's own decoder breaks references to emoji, and keeps the CR that XML drops. */
export function decodeXml(text: string): string {
  return text.replace(/\r\n?|&(?:#(\d+)|#x([\da-fA-F]+)|(amp|lt|gt|quot|apos));/g, (_, decimal, hex, name) => {
    if (decimal ?? hex) return String.fromCodePoint(Number(decimal ?? `0x${hex}`));
    return ENTITIES[name] ?? '\n';
  });
}

function damaged(file: string, cause: unknown): Error {
  const [firstLine] = messageOf(cause).split('\n');
  return refusal(file, undefined, `it is not a readable .xlsx workbook (${firstLine}). Save it again.`);
}
