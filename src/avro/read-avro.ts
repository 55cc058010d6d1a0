// An Avro file is a header with its schema, then blocks of rows. The same 16 random bytes end the header and each block.
import { ownGetter } from '../table/own.ts';
import type { ByteSource, StoredFile } from '../table/stored-file.ts';
import { MAX_BLOCK_BYTES, tooLarge, unpackerOf } from './codecs.ts';
import { Cursor } from './cursor.ts';
import { decoderOf } from './schema.ts';

const MAGIC = 'Obj\x01';
const MARKER_BYTES = 16;
/** A block starts with two numbers: its rows and its bytes. */
const BLOCK_HEAD_BYTES = 20;
const HEADER_GUESSES = [64 * 1024, 16 * 1024 ** 2];
const READ_AHEAD_BYTES = 4 * 1024 ** 2;
const STEP_ROWS = 1024;

interface Header {
  schema: string;
  codec: string;
  marker: Buffer;
  length: number;
}

/** The fields of the file's records are its columns. A file of other values has one column, `value`. */
export async function openAvro(source: ByteSource): Promise<StoredFile> {
  const read = readAhead(source);
  const header = await readHeader(read);
  const unpack = unpackerOf(header.codec);
  const root = decoderOf(header.schema);
  const isRecord = root.type.kind === 'struct';
  return {
    columns: isRecord ? root.children : [{ ...root, name: 'value' }],
    async *read(columns, start = 0) {
      const getters = columns.map(({ name }) => (isRecord ? ownGetter(name) : (row: unknown): unknown => row));
      let skip = start;
      for await (const { rowCount, bytes } of blocksOf(read, source.size, header)) {
        if (skip < rowCount) {
          const cursor = new Cursor(await unpack(bytes));
          cursor.expectItems(rowCount);
          for (let row = 0; row < skip; row++) root.read(cursor);
          for (let row = skip; row < rowCount; row += STEP_ROWS) {
            const rows = Array.from({ length: Math.min(STEP_ROWS, rowCount - row) }, () => root.read(cursor));
            yield getters.map((get) => rows.map((each) => (each === null ? null : (get(each) ?? null))));
          }
          if (!cursor.isDone) throw new Error('a block has more values than it says');
        }
        skip = Math.max(0, skip - rowCount);
      }
    },
  };
}

async function readHeader(read: ByteSource['read']): Promise<Header> {
  for (const guess of HEADER_GUESSES) {
    const bytes = await read(0, guess);
    if (String.fromCharCode(...bytes.subarray(0, 4)) !== MAGIC) throw new Error('it does not start as Avro does');
    const cursor = new Cursor(bytes);
    try {
      cursor.bytes(MAGIC.length);
      const pairs = new Map(cursor.items(() => [cursor.bytes().toString(), cursor.bytes().toString()] as const));
      const marker = cursor.bytes(MARKER_BYTES);
      const [schema = '', codec = 'null'] = [pairs.get('avro.schema'), pairs.get('avro.codec')];
      return { schema, codec, marker, length: cursor.offset };
    } catch {
      // The header may be longer than the guess.
    }
  }
  throw new Error('its header is damaged');
}

async function* blocksOf(
  read: ByteSource['read'],
  size: number,
  header: Header,
): AsyncGenerator<{ rowCount: number; bytes: Buffer }> {
  for (let position = header.length; position < size; ) {
    const head = new Cursor(await read(position, position + BLOCK_HEAD_BYTES));
    const [rowCount, length] = [head.int(), head.int()];
    if (rowCount < 0 || length < 0) throw new Error('a block is damaged');
    const start = position + head.offset;
    position = start + length + MARKER_BYTES;
    if (position > size) throw new Error('it ends inside a block, so it may have been cut short');
    if (length > MAX_BLOCK_BYTES) throw tooLarge();
    const block = new Cursor(await read(start, position));
    const bytes = block.bytes(length);
    if (!block.bytes(MARKER_BYTES).equals(header.marker)) throw new Error('a block is damaged');
    yield { rowCount, bytes };
  }
}

/** Blocks are small, and one request for each would be slow on S3. */
function readAhead(source: ByteSource): ByteSource['read'] {
  let windowStart = 0;
  let window: Uint8Array = new Uint8Array(0);
  return async (start, wantedEnd) => {
    const end = Math.min(wantedEnd, source.size);
    if (start < windowStart || end > windowStart + window.length) {
      window = await source.read(start, Math.min(Math.max(end, start + READ_AHEAD_BYTES), source.size));
      windowStart = start;
    }
    return window.subarray(start - windowStart, end - windowStart);
  };
}
