/** A null takes no bytes, so a block may hold somewhat more items than bytes. Without a limit, a tiny one could hold billions. */
const SPARE_ITEMS = 4096;

/** Reads Avro's primitive values from some bytes. No length is believed before it is checked against what is left. */
export class Cursor {
  readonly #bytes: Buffer;
  #itemsLeft: number;
  offset = 0;

  constructor(bytes: Uint8Array) {
    this.#bytes = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
    this.#itemsLeft = 2 * bytes.length + SPARE_ITEMS;
  }

  get isDone(): boolean {
    return this.offset === this.#bytes.length;
  }

  byte(): number {
    return this.#bytes[this.#advance(1)] as number;
  }

  int(): number {
    let zigzag = 0;
    for (let scale = 1; scale <= 2 ** 28; scale *= 128) {
      const byte = this.byte();
      zigzag += (byte & 127) * scale;
      if (byte < 128 && zigzag < 2 ** 32) return (zigzag >>> 1) ^ -(zigzag & 1);
    }
    throw new Error('a number is too long');
  }

  long(): bigint {
    let zigzag = 0n;
    for (let shift = 0n; shift <= 63n; shift += 7n) {
      const byte = this.byte();
      zigzag |= BigInt(byte & 127) << shift;
      if (byte < 128 && zigzag >> 64n === 0n) return (zigzag >> 1n) ^ -(zigzag & 1n);
    }
    throw new Error('a number is too long');
  }

  float(): number {
    return this.#bytes.readFloatLE(this.#advance(4));
  }

  double(): number {
    return this.#bytes.readDoubleLE(this.#advance(8));
  }

  /** Without a length, the bytes start with theirs. */
  bytes(length = this.int()): Buffer {
    return this.#bytes.subarray(this.#advance(length), this.offset);
  }

  /** The items of an array or a map, which come in runs. A negative count is followed by the run's size in bytes. */
  items<Item>(readItem: (cursor: Cursor) => Item): Item[] {
    const items: Item[] = [];
    for (let count = this.int(); count !== 0; count = this.int()) {
      if (count < 0) this.long();
      this.expectItems(Math.abs(count));
      for (let left = Math.abs(count); left > 0; left--) items.push(readItem(this));
    }
    return items;
  }

  expectItems(count: number): void {
    this.#itemsLeft -= count;
    if (this.#itemsLeft < 0) throw new Error('it has fewer values than it says');
  }

  #advance(length: number): number {
    const start = this.offset;
    if (length < 0 || start + length > this.#bytes.length) throw new Error('a value runs past the end');
    this.offset += length;
    return start;
  }
}
