/** Counts and lengths that a careless reader would believe, as varints and as fixed-width integers. */
const NUMBERS = [
  '00',
  '01',
  '7f',
  'ff',
  'feff7f',
  'feffff7f',
  'feffffff07',
  'ffffffff0f',
  'ffffff7f',
  'feffffffffffffff7f',
];
const JSON_VALUES = [
  'null',
  '-1',
  '0',
  '1e400',
  '4294967296',
  '""',
  '"../x"',
  '"%"',
  '"\\u0000"',
  '[]',
  '{}',
  '[null]',
  'true',
];
const JSON_VALUE = /(?<=:\s*)("(?:[^"\\]|\\.)*"|[\w.-]+|\[[^[\]]*\]|\{[^{}]*\})/g;

/** Returns a whole number below `limit`. */
export type Random = (limit: number) => number;

export function randomOf(seed: number): Random {
  let state = seed;
  return (limit) => {
    state = (state + 0x9e3779b9) | 0;
    let mixed = Math.imul(state ^ (state >>> 16), 0x21f0aaad);
    mixed = Math.imul(mixed ^ (mixed >>> 15), 0x735a2d97);
    return ((mixed ^ (mixed >>> 15)) >>> 0) % limit;
  };
}

export function mutate(original: Buffer, random: Random): Buffer {
  let bytes = original;
  for (let left = 1 + random(3); left > 0 && bytes.length > 0; left--) bytes = mutateOnce(bytes, random);
  return bytes;
}

function mutateOnce(bytes: Buffer, random: Random): Buffer {
  const values = bytes[0] === 0x7b && random(4) > 0 ? [...bytes.toString('latin1').matchAll(JSON_VALUE)] : [];
  const value = values[random(values.length || 1)];
  if (value) return splice(bytes, value.index, value[0].length, Buffer.from(JSON_VALUES[random(JSON_VALUES.length)]));

  // Footers and the last rows lie near the end.
  const at = random(2) ? random(bytes.length) : bytes.length - 1 - random(Math.ceil(bytes.length / 4));
  const number = Buffer.from(NUMBERS[random(NUMBERS.length)], 'hex');
  const from = random(bytes.length);
  const changes = [
    () => splice(bytes, at, 1, Buffer.of(bytes[at] ^ (1 << random(8)))),
    () => splice(bytes, at, 1, Buffer.of(random(256))),
    () => splice(bytes, at, number.length, number),
    () => splice(bytes, at, 1, number),
    () => splice(bytes, at, random(16), bytes.subarray(from, from + random(16))),
  ];
  return random(40) === 0 ? bytes.subarray(0, at) : changes[random(changes.length)]();
}

/** Keeps the length of a Parquet footer right, so that the damage is met inside it. */
function splice(bytes: Buffer, at: number, length: number, replacement: Buffer): Buffer {
  const changed = Buffer.concat([bytes.subarray(0, at), replacement, bytes.subarray(at + length)]);
  const end = bytes.length - 8;
  if (end < 0 || bytes.toString('latin1', end + 4) !== 'PAR1' || at + length > end) return changed;
  const footerLength = bytes.readUInt32LE(end);
  if (at < end - footerLength) return changed;
  changed.writeUInt32LE((footerLength + changed.length - bytes.length) >>> 0, changed.length - 8);
  return changed;
}
