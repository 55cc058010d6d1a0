import { digest } from '../hash.ts';

/** Numbers from 0 up to 1 that depend only on `seed`, so that a resume draws and trains as the first try did. */
export function randomFrom(seed: string): () => number {
  const hex = digest(seed, 32);
  const word = (index: number): number => Number.parseInt(hex.slice(8 * index, 8 * index + 8), 16);
  let [a, b, c, counter] = [word(0), word(1), word(2), word(3)];
  // The generator is sfc32.
  return () => {
    const next = (a + b + counter) | 0;
    counter = (counter + 1) | 0;
    a = b ^ (b >>> 9);
    b = (c + (c << 3)) | 0;
    c = (((c << 21) | (c >>> 11)) + next) | 0;
    return (next >>> 0) / 2 ** 32;
  };
}
