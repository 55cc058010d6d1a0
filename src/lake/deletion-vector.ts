// Delta and Iceberg keep the positions of a file's deleted rows in the same form: 64-bit Roaring bitmaps.
// https://github.com/RoaringBitmap/RoaringFormatSpec
import { crc32 } from 'node:zlib';
import type { ByteSource } from '../table/stored-file.ts';

const MAGIC = 1681511377;
/** Early Delta writers numbered the bitmaps by their order, and wrote the numbers around them big-endian. */
const OLD_MAGIC = 1681511376;
const [COOKIE, COOKIE_WITH_RUNS] = [12346, 12347];
const CONTAINER_ROWS = 2 ** 16;
const MOST_IN_A_LIST = 4096;
const MAX_VECTOR_BYTES = 512 * 1024 ** 2;

export type HasPosition = (position: number) => boolean;

/** Reads the vector of `size` bytes at `offset`, which has its size before it and its checksum after it. */
export async function readVector(file: ByteSource, offset: number, size: number, count: number): Promise<HasPosition> {
  if (!(offset >= 0 && size >= 0 && offset + size + 8 <= file.size)) throw new Error('it is too short');
  if (size > MAX_VECTOR_BYTES) throw new Error('a deletion vector is larger than 512 MiB');
  const framed = Buffer.from(await file.read(offset, offset + size + 8));
  const bytes = framed.subarray(4, -4);
  if (framed.readUInt32BE() !== size || framed.readUInt32BE(size + 4) !== crc32(bytes)) {
    throw new Error('a deletion vector fails its checksum');
  }
  return decodeVector(bytes, count);
}

/** `count` is the number of rows that the log says it holds. They stay packed, so memory does not grow with it. */
export function decodeVector(bytes: Buffer, count: number): HasPosition {
  let offset = 0;
  const take = (length: number): Buffer => {
    if (offset + length > bytes.length) throw new Error('a deletion vector ends too early');
    offset += length;
    return bytes.subarray(offset - length, offset);
  };
  const magic = take(4);
  const isOld = magic.readUInt32BE() === OLD_MAGIC;
  if (!isOld && magic.readUInt32LE() !== MAGIC) throw new Error('a deletion vector is of an unknown kind');

  const containers = new Map<number, HasPosition>();
  let found = 0;
  const bitmapCount = isOld ? take(4).readUInt32BE() : Number(take(8).readBigUInt64LE());
  for (let index = 0; index < bitmapCount; index++) {
    const prefix = take(4).readUInt32LE();
    for (const { key, size, has } of readContainers(take)) {
      containers.set((isOld ? index : prefix) * CONTAINER_ROWS + key, has);
      found += size;
    }
  }
  if (found !== count) throw new Error(`a deletion vector holds ${found} rows, and not the ${count} that the log says`);
  return (position) => containers.get(Math.floor(position / CONTAINER_ROWS))?.(position % CONTAINER_ROWS) ?? false;
}

/** A container holds the positions that share all but their low 16 bits: as runs, as a sorted list, or as bits. */
function* readContainers(take: (length: number) => Buffer): Generator<{ key: number; size: number; has: HasPosition }> {
  const cookie = take(4).readUInt32LE();
  const hasRuns = (cookie & 0xffff) === COOKIE_WITH_RUNS;
  if (!hasRuns && cookie !== COOKIE) throw new Error('a deletion vector is of an unknown kind');
  const count = hasRuns ? (cookie >>> 16) + 1 : take(4).readUInt32LE();
  const runFlags = take(hasRuns ? Math.ceil(count / 8) : 0);
  const heads = take(count * 4);
  // The containers' offsets, which are not needed to read them in order.
  if (!hasRuns || count >= 4) take(count * 4);

  for (let index = 0; index < count; index++) {
    const [key, size] = [heads.readUInt16LE(index * 4), heads.readUInt16LE(index * 4 + 2) + 1];
    if (hasBit(runFlags, index)) {
      yield { key, size, has: searchIn(take(take(2).readUInt16LE() * 4), 4) };
    } else if (size <= MOST_IN_A_LIST) {
      yield { key, size, has: searchIn(take(size * 2), 2) };
    } else {
      const bits = take(CONTAINER_ROWS / 8);
      yield { key, size, has: (position) => hasBit(bits, position) };
    }
  }
}

function hasBit(bits: Buffer, index: number): boolean {
  return (((bits[index >> 3] ?? 0) >> (index & 7)) & 1) === 1;
}

/** An entry of two bytes is a position. One of four is a run: its first position, and how many more follow. */
function searchIn(entries: Buffer, width: 2 | 4): HasPosition {
  return (position) => {
    for (let low = 0, high = entries.length / width; low < high; ) {
      const middle = (low + high) >> 1;
      const first = entries.readUInt16LE(middle * width);
      if (position < first) high = middle;
      else if (position > first + (width === 4 ? entries.readUInt16LE(middle * 4 + 2) : 0)) low = middle + 1;
      else return true;
    }
    return false;
  };
}
