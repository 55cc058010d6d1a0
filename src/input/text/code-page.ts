import { isUtf8 } from 'node:buffer';
import { analyse } from 'chardet';
import iconv from 'iconv-lite';
import { excerpt, type ReaderOptions, refusal } from '../rows/reader.ts';
import { CODE_PAGES, type CodePage, WESTERN } from './code-page-traits.ts';
import { countLineBreaks, LINE_BREAK } from './lines.ts';

const SAMPLE_BYTES = 32 * 1024;
/** The share of words that may look wrong in a code page that is right. */
const MAX_ODD_SHARE = 0.15;
/** Text in one language still has some foreign names in it. */
const MIN_LANGUAGE_FIT = 0.85;
/** Fewer non-ASCII bytes than this look like a word in almost any code page, and so prove nothing. */
const MIN_EVIDENCE = 6;
/** Statistics say nothing about fewer distinct characters, however often they are repeated. */
const MIN_VARIETY = 10;

/**
 * A few bytes of any code page are valid UTF-8 by chance. These hardly are: an accent within a Latin word,
 * a typographic apostrophe, an emoji, or a run of letters from another script.
 */
const SURELY_UTF8 =
  /\xc3[\x80-\xbf](?:(?<=[a-z]..)|[a-z]{2})|\xe2\x80\x99[a-z]|\xf0\x9f[\x8c-\xab][\x80-\xbf]|(?:[\xce-\xd1\xd7-\xd9][\x80-\xbf]){8}|(?:[\xe0-\xed][\x80-\xbf]{2}){5}/g;

/** The sample as one code page decodes it. */
interface Reading {
  page: CodePage;
  text: string;
}

/**
 * Names the code page of bytes that are not UTF-8, or refuses where two would make sense.
 * Letter statistics alone mislead on a few words, so they only choose among readings that look like writing.
 */
export function detectCodePage(bytes: Buffer, firstLine: number, { file, warn }: ReaderOptions): string {
  refuseUtf8Lines(bytes, firstLine, file);
  // As Latin-1, each byte is one character, so the bytes can be searched as text.
  const raw = bytes.toString('latin1');
  const line = firstLine + countLineBreaks(raw.slice(0, raw.search(/[\x80-\xff]/)));
  const sample = sampleOf(raw);

  const readings = CODE_PAGES.map((page) => ({ page, text: iconv.decode(sample, page.name) }))
    .filter(({ page, text }) => !/[\ufffd\x80-\x9f]/.test(text) && page.oddShare(text) <= MAX_ODD_SHARE)
    .filter(({ text }, index, all) => all.findIndex((other) => other.text === text) === index);
  const contenders = plausibleReadings(readings);
  const chosen = contenders.length === 1 ? contenders[0] : clearFavourite(contenders, sample);
  const isTooShort =
    sample.filter((byte) => byte > 0x7f).length < MIN_EVIDENCE && !/[A-Za-z]{3}/.test(chosen?.text ?? '');

  if (!chosen || (isTooShort && chosen.page !== WESTERN)) {
    const choices = contenders.map(({ page, text }) => `${page.name} gives ${example(text)}`).join(', ');
    const cause = `the text is not UTF-8, and its encoding cannot be told for sure${choices && `: ${choices}`}`;
    throw refusal(file, line, `${cause}. Set input.encoding in the job file, or save the file as UTF-8.`);
  }
  warn(`${file}:${line}: read as ${chosen.page.name}, giving ${example(chosen.text)}. If wrong, set input.encoding.`);
  return chosen.page.name;
}

/** Refuses a file that is partly UTF-8, since no one encoding reads all of it right. */
export function refuseUtf8Lines(bytes: Buffer, firstLine: number, file: string): void {
  const raw = bytes.toString('latin1');
  const isValid = (text: string): boolean => isUtf8(Buffer.from(text, 'latin1'));
  const wordAt = (at: number): string =>
    `${/[A-Za-z\x80-\xff]*$/.exec(raw.slice(Math.max(0, at - 30), at))}${/^[A-Za-z\x80-\xff]*/.exec(raw.slice(at, at + 300))}`;
  const proof = Array.from(raw.matchAll(SURELY_UTF8), ({ index }) => wordAt(index)).find(isValid);
  if (proof === undefined) return;
  const lines = raw.split(LINE_BREAK);

  const utf8Line = firstLine + lines.findIndex((line) => line.includes(proof));
  const other = lines.findIndex((line) => !isValid(line));
  const cause =
    other === -1
      ? 'this line is UTF-8, but earlier ones are not'
      : `this line has bytes that are not UTF-8, and line ${utf8Line} has ${excerpt(Buffer.from(proof, 'latin1').toString())} in UTF-8`;
  const remedy = 'Save the whole file in one encoding, or set input.encoding if it has only one.';
  throw refusal(file, other === -1 ? utf8Line : firstLine + other, `the file mixes encodings: ${cause}. ${remedy}`);
}

/** The distinct cells that hold more than ASCII. The rest would only water down the statistics. */
function sampleOf(raw: string): Buffer {
  const cells = new Set(raw.split(/[\r\n\t,;"]+/).filter((cell) => /[\x80-\xff]/.test(cell)));
  const joined = `${[...cells].join('\n')}\n`;
  const end = joined.slice(SAMPLE_BYTES).search(/[\n ]/);
  return Buffer.from(end === -1 ? joined : joined.slice(0, SAMPLE_BYTES + end), 'latin1');
}

/**
 * Drops unlikely readings. Windows-1252 is by far the most common code page, so where it gives sensible text, another
 * stays only if its accented letters fit a single language better.
 */
function plausibleReadings(readings: Reading[]): Reading[] {
  const western = readings.find(({ page }) => page === WESTERN);
  if (western) {
    const bar = Math.max(languageFit(western), MIN_LANGUAGE_FIT);
    return readings.filter((reading) => reading === western || languageFit(reading) > bar);
  }
  const bestFit = Math.max(MIN_LANGUAGE_FIT, ...readings.map(languageFit));
  const spelled = readings.filter((reading) => languageFit(reading) === bestFit);
  return spelled.length > 0 ? spelled : readings;
}

/** The largest share of the accented letters that one language has. */
function languageFit({ page, text }: Reading): number {
  const letters = text.toLowerCase().match(/[^\P{L}a-z]/gu) ?? [];
  if (letters.length === 0) return page === WESTERN ? 1 : 0;
  const fits = page.alphabets.map((alphabet) => letters.filter((letter) => alphabet.includes(letter)).length);
  return Math.max(0, ...fits) / letters.length;
}

/** The reading that chardet's letter statistics prefer by a wide margin, if there is one. */
function clearFavourite(readings: Reading[], sample: Buffer): Reading | undefined {
  const variety = ({ text }: Reading): number => new Set(text.match(/\P{ASCII}/gu)).size;
  if (readings.some((reading) => reading.page.alphabets.length === 0 && variety(reading) < MIN_VARIETY))
    return undefined;
  const matches = analyse(sample);
  const [first, second] = readings
    .map((reading) => ({
      reading,
      confidence: matches.find(({ name }) => reading.page.detectedAs.includes(name))?.confidence ?? 0,
    }))
    .sort((a, b) => b.confidence - a.confidence);
  return first && second && first.confidence >= second.confidence * 1.25 + 10 ? first.reading : undefined;
}

function example(text: string): string {
  const [line = ''] = text.split('\n');
  return excerpt(line.slice(Math.max(0, line.search(/\P{ASCII}/u) - 15)));
}
