import { isUtf8 } from 'node:buffer';
import { parseJson } from '../../schema/find-json.ts';

const NEWLINE = 0x0a;

export interface JsonLine<T> {
  value: T;
  /** The line was not valid UTF-8, so some of its characters are lost. */
  isDamaged: boolean;
}

/** A line that is no JSON object is passed over, so that it costs one row another try and not the batch its answers. */
export async function* parseJsonLines<T>(bytes: AsyncIterable<Uint8Array>): AsyncGenerator<JsonLine<T>> {
  let unfinished: Uint8Array[] = [];
  for await (const piece of bytes) {
    let start = 0;
    for (let end = piece.indexOf(NEWLINE); end >= 0; end = piece.indexOf(NEWLINE, start)) {
      const line = parseLine<T>(Buffer.concat([...unfinished, piece.subarray(start, end)]));
      unfinished = [];
      start = end + 1;
      if (line) yield line;
    }
    unfinished.push(piece.slice(start));
  }
  const last = parseLine<T>(Buffer.concat(unfinished));
  if (last) yield last;
}

function parseLine<T>(bytes: Buffer): JsonLine<T> | undefined {
  const value = parseJson(bytes.toString().replace(/^\ufeff/, ''));
  return typeof value === 'object' && value !== null ? { value: value as T, isDamaged: !isUtf8(bytes) } : undefined;
}
