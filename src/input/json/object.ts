import { randomUUID } from 'node:crypto';
import { type Cell, ExactNumber, type Row } from '../../table/value-type.ts';
import { MAX_NESTING } from '../rows/limits.ts';
import { isEscaped } from '../text/lines.ts';

/** Any number of fewer digits survives as a double. */
const RISKY_DIGITS = 16;

/** Finds the end of the object that opens at `start`, and whether `JSON.parse` would keep its numbers. */
export function scanObject(
  text: string,
  start: number,
): { end: number; plainNumbers: boolean } | 'unfinished' | 'too deep' {
  let depth = 0;
  let digits = 0;
  let plainNumbers = true;
  for (let at = start; at < text.length; at++) {
    const character = text[at] as string;
    if ((character >= '0' && character <= '9') || character === '.') {
      if (++digits >= RISKY_DIGITS) plainNumbers = false;
      continue;
    }
    if (character === '"') {
      at = closingQuote(text, at);
      if (at === -1) break;
    } else if (character === '{' || character === '[') {
      if (++depth > MAX_NESTING) return 'too deep';
    } else if (character === '}' || character === ']') {
      if (--depth === 0) return { end: at + 1, plainNumbers };
    } else if (character === 'N' || character === 'I' || (digits > 0 && (character === 'e' || character === 'E'))) {
      plainNumbers = false;
    }
    digits = 0;
  }
  return 'unfinished';
}

function closingQuote(text: string, opening: number): number {
  let at = text.indexOf('"', opening + 1);
  while (at !== -1 && isEscaped(text, at)) at = text.indexOf('"', at + 1);
  return at;
}

/** Marks a number that passes through `JSON.parse` as text. No file can know it. */
const MARK = randomUUID();

/** Parses without rounding any number, and accepts Python's Infinity and NaN. NaN is how pandas writes a missing value. */
export function parseExactly(json: string): Row {
  const tokens = /"|-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][+-]?\d+)?|NaN|-?Infinity/g;
  let marked = '';
  let copied = 0;
  for (let token = tokens.exec(json); token; token = tokens.exec(json)) {
    if (token[0] === '"') tokens.lastIndex = closingQuote(json, token.index) + 1;
    else if (!fitsDouble(token[0])) {
      marked += `${json.slice(copied, token.index)}"${MARK}${token[0]}"`;
      copied = tokens.lastIndex;
    }
  }
  if (copied === 0) return JSON.parse(json);
  return JSON.parse(marked + json.slice(copied), (_, value) =>
    typeof value === 'string' && value.startsWith(MARK) ? exactNumber(value.slice(MARK.length)) : value,
  );
}

function fitsDouble(literal: string): boolean {
  const value = Number(literal);
  if (!Number.isFinite(value)) return false;
  if (/^-?\d+$/.test(literal)) return Number.isSafeInteger(value);
  if (String(value) === literal) return true;
  const significant = (number: string): string => number.replace(/[eE].*|\D/g, '').replace(/^0+/, '');
  const digits = significant(literal.slice(0, 400));
  if (literal.length > 400 || (value === 0 && digits !== '')) return false;
  // A double may be printed with more digits than it needs, as 0.10000000000000001 is.
  const needed = digits.replace(/0+$/, '');
  return needed.length <= 17 && significant(value.toPrecision(needed.length || 1)) === needed;
}

function exactNumber(literal: string): Cell {
  if (/^-?\d{1,100}$/.test(literal)) return BigInt(literal);
  if (literal === 'NaN') return null;
  return /\d/.test(literal) ? new ExactNumber(literal) : Number(literal);
}
