/**
 * Fills `output` from Parquet's hybrid of repeated and bit-packed runs, which holds levels and dictionary indexes.
 * The library's decoder believes a run's length, so one damaged byte could cost it gigabytes.
 */
export function decodeRuns<Output extends Uint8Array | Uint32Array>(
  bytes: Uint8Array,
  width: number,
  output: Output,
): Output {
  if (width > 32) throw new Error('a page is damaged');
  let offset = 0;
  const nextByte = (): number => {
    if (offset >= bytes.length) throw new Error('a page ends too early');
    return bytes[offset++] as number;
  };
  const range = 2 ** width;

  for (let filled = 0; width > 0 && filled < output.length; ) {
    let header = 0;
    for (let byte = 128, scale = 1; byte >= 128; scale *= 128) {
      if (scale > 2 ** 28) throw new Error('a page is damaged');
      byte = nextByte();
      header += (byte & 127) * scale;
    }
    const isPacked = header % 2 === 1;
    const end = Math.min(output.length, filled + (isPacked ? (header - 1) * 4 : header / 2));
    // Bits are kept in a double, which has room for 32 of them and a byte more.
    for (let bits = 0, scale = 1; filled < end; scale /= range) {
      for (; scale < range; scale *= 256) bits += nextByte() * scale;
      if (isPacked) {
        const rest = Math.floor(bits / range);
        output[filled++] = bits - rest * range;
        bits = rest;
      } else {
        output.fill(bits, filled, end);
        filled = end;
      }
    }
    // An empty run still has its value.
    if (header === 0) offset += Math.ceil(width / 8);
  }
  return output;
}
