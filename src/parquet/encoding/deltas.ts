/**
 * Checks the `lists` of delta-packed integers with which a page starts. The library's decoder believes their headers,
 * so a damaged one could make it invent values, or go round in circles.
 */
export function checkDeltaHeaders(bytes: Uint8Array, count: number, lists: number): void {
  let offset = 0;
  const varint = (): number => {
    let value = 0;
    for (let byte = 128, scale = 1; byte >= 128; scale *= 128) {
      if (offset >= bytes.length || scale > 2 ** 63) throw new Error('a page is damaged');
      byte = bytes[offset++] as number;
      value += (byte & 127) * scale;
    }
    return value;
  };

  for (let list = 1; list <= lists; list++) {
    // The fourth number is the first value.
    const [blockSize, miniblocks, total] = [varint(), varint(), varint(), varint()];
    const perMiniblock = blockSize / miniblocks;
    if (!(blockSize > 0 && blockSize < 2 ** 31 && perMiniblock % 8 === 0) || total < count) {
      throw new Error('a page is damaged');
    }
    // Each block has its least delta, the bit width of each miniblock, and then those that hold values.
    for (let left = total - 1; left > 0 && list < lists; ) {
      varint();
      const widths = bytes.subarray(offset, offset + miniblocks);
      offset += miniblocks;
      for (const width of widths) {
        if (left > 0) offset += (width * perMiniblock) / 8;
        left -= perMiniblock;
      }
    }
  }
}
