import { refusal } from '../rows/reader.ts';

export type Packing = 'gzip' | 'zstd' | 'bzip2' | 'zip';

export function damaged(file: string, packing: Packing, cause: string): Error {
  const [firstSentence] = cause.split(/\.( |$)|\n/);
  return refusal(
    file,
    undefined,
    `the ${packing} data is damaged or cut short (${firstSentence}). Copy the file again.`,
  );
}
