import { isInteger, parse as parseLossless } from 'lossless-json';

/** What `JSON.parse` loses of a text without a word. */
export interface Losses {
  /** The value with the integers that a double would round as bigints. Absent where it has none. */
  exact?: unknown;
  /** The keys that one object gives twice, with different values. */
  repeatedKeys: string[];
}

const LONG_INTEGER = /(?<![\d.])\d{16}/;
const END_OF_KEY = /"\s*:/g;

/** `value` is the parsed text. The slower parser runs only where a quick look finds that something may be lost. */
export function lossesIn(json: string, value: unknown): Losses {
  const repeatedKeys: string[] = [];
  const hasLongInteger = LONG_INTEGER.test(json);
  if (!hasLongInteger && (json.match(END_OF_KEY)?.length ?? 0) === countKeys(value)) return { repeatedKeys };
  const exact = parseLossless(json, null, {
    parseNumber: (digits) =>
      isInteger(digits) && !Number.isSafeInteger(Number(digits)) ? BigInt(digits) : Number(digits),
    onDuplicateKey: ({ key }) => void repeatedKeys.push(key),
  });
  return { exact: hasLongInteger ? exact : undefined, repeatedKeys };
}

function countKeys(value: unknown): number {
  if (typeof value !== 'object' || value === null) return 0;
  const members = Object.values(value);
  return members.reduce<number>((sum, member) => sum + countKeys(member), Array.isArray(value) ? 0 : members.length);
}
