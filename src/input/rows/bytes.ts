import { pipeline, Readable } from 'node:stream';
import { createGunzip } from 'node:zlib';
import { codeOf, messageOf } from '../../errors.ts';
import { MAX_GUNZIPPED_BYTES, sizeText } from './limits.ts';
import { refusal } from './reader.ts';

/** A stream of bytes with look-ahead, so that detecting the format and the encoding needs no second read. */
export class ByteReader {
  private readonly blocks: AsyncIterator<Uint8Array>;
  private held: Buffer = Buffer.alloc(0);
  /** Where in the stream the next byte lies. */
  offset: number;

  constructor(blocks: AsyncIterable<Uint8Array>, offset = 0) {
    this.blocks = blocks[Symbol.asyncIterator]();
    this.offset = offset;
  }

  /** The next `length` bytes, which stay unread. Fewer only at the end. */
  async peek(length: number): Promise<Buffer> {
    const pieces: Uint8Array[] = [this.held];
    for (let size = this.held.length; size < length; ) {
      const { done, value } = await this.blocks.next();
      if (done) break;
      pieces.push(value);
      size += value.length;
    }
    if (pieces.length > 1) this.held = Buffer.concat(pieces);
    return this.held.subarray(0, length);
  }

  /** Passes over bytes that `peek` has shown. */
  advance(length: number): void {
    this.held = this.held.subarray(length);
    this.offset += length;
  }

  async skipTo(offset: number): Promise<void> {
    while (this.offset < offset && (await this.peek(1)).length > 0) {
      this.advance(Math.min(this.held.length, offset - this.offset));
    }
  }

  async close(): Promise<void> {
    await this.blocks.return?.();
  }
}

export async function* gunzip(packed: AsyncIterable<Uint8Array>, file: string): AsyncGenerator<Uint8Array> {
  // A failure of either stream reaches the loop below, which leaves nothing for the callback to do.
  const unpacked = pipeline(
    Readable.from(packed, { objectMode: false }),
    createGunzip({ chunkSize: 2 ** 18 }),
    () => {},
  );
  let size = 0;
  try {
    for await (const block of unpacked) {
      size += block.length;
      if (size > MAX_GUNZIPPED_BYTES) {
        const limit = sizeText(MAX_GUNZIPPED_BYTES);
        throw refusal(file, undefined, `it unpacks to more than the limit of ${limit}. Unpack it, or split it.`);
      }
      yield block;
    }
  } catch (error) {
    if (!codeOf(error)?.startsWith('Z_')) throw error;
    throw refusal(file, undefined, `the gzip data is damaged or cut short (${messageOf(error)}). Copy the file again.`);
  }
}
