import { crc32, inflateRawSync } from 'node:zlib';
import { codeOf } from '../errors.ts';
import { unpackSnappy } from '../parquet/index.ts';

/** Packed or unpacked. Writers end a block at about 64 KB. */
export const MAX_BLOCK_BYTES = 128 * 1024 ** 2;

type Unpack = (block: Buffer) => Uint8Array | Promise<Uint8Array>;

const CODECS = new Map<string, Unpack>([
  ['null', (block) => block],
  ['deflate', inflate],
  ['snappy', unsnappy],
  ['zstandard', unzstd],
]);

export function unpackerOf(codec: string): Unpack {
  const unpack = CODECS.get(codec);
  if (!unpack) throw new Error(`it is compressed with ${codec.slice(0, 20)}, not deflate, snappy or zstandard`);
  return unpack;
}

export function tooLarge(): Error {
  return new Error('a block is larger than 128 MiB');
}

function inflate(block: Buffer): Uint8Array {
  try {
    return inflateRawSync(block, { maxOutputLength: MAX_BLOCK_BYTES });
  } catch (error) {
    throw codeOf(error) === 'ERR_BUFFER_TOO_LARGE' ? tooLarge() : error;
  }
}

async function unsnappy(block: Buffer): Promise<Uint8Array> {
  let length = 0;
  for (let at = 0; at === 0 || (block.readUInt8(at - 1) >= 128 && at < 5); at++) {
    length += (block.readUInt8(at) & 127) * 128 ** at;
  }
  if (length > MAX_BLOCK_BYTES) throw tooLarge();
  const bytes = await unpackSnappy(block.subarray(0, -4), length);
  if (crc32(bytes) !== block.readUInt32BE(block.length - 4)) throw new Error('a block fails its checksum');
  return bytes;
}

async function unzstd(block: Buffer): Promise<Uint8Array> {
  if (zstdWindow(block) > MAX_BLOCK_BYTES) throw tooLarge();
  const { Decompress } = await import('fzstd');
  const pieces: Uint8Array[] = [];
  let size = 0;
  new Decompress((piece) => {
    size += piece.length;
    if (size > MAX_BLOCK_BYTES) throw tooLarge();
    pieces.push(piece);
  }).push(block, true);
  return Buffer.concat(pieces);
}

/** How much memory a frame's header asks the decoder to set aside. */
function zstdWindow(frame: Buffer): number {
  const flags = frame.readUInt8(4);
  const isSingleSegment = flags & 32;
  if (!isSingleSegment) return 2 ** (10 + (frame.readUInt8(5) >> 3));
  const sizeBytes = 2 ** (flags >> 6);
  return sizeBytes === 8 ? Number(frame.readBigUInt64LE(5)) : frame.readUIntLE(5, sizeBytes);
}
