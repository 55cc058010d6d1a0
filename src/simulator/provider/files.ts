import { hash } from 'node:crypto';
import { imageSize } from 'image-size';
import { mediaTypeOf, PDF } from '../../media/formats.ts';
import { Refusal, type SentFile } from './dialect.ts';

const BASE64 = /^[A-Za-z0-9+/]+={0,2}$/;
const LINKED_PIXELS = { width: 1024, height: 768 };
const PAGE_PIXELS = { width: 1024, height: 1325 };
const PAGE_TEXT_TOKENS = 40;

/** Refuses what a provider would: bad base64, bytes that are not of the stated type, and more than `maxBytes`. */
export function inlineFile(statedType: string, base64: string, maxBytes = Infinity): SentFile {
  if (base64.length % 4 !== 0 || !BASE64.test(base64)) throw new Refusal('bad_request', 'Invalid base64 data.');
  const bytes = Buffer.from(base64, 'base64');
  if (bytes.length > maxBytes) throw new Refusal('bad_request', `The file exceeds the maximum of ${maxBytes} bytes.`);
  if (mediaTypeOf(bytes) !== statedType) {
    throw new Refusal('bad_request', `The file does not match the provided media type ${statedType}.`);
  }
  const text = `[file ${hash('md5', bytes)}]`;
  if (statedType === PDF) {
    // Pages inside compressed object streams are not seen, so such a PDF counts as one page.
    const pages = bytes.toString('latin1').match(/\/Type\s*\/Page\b/g)?.length ?? 1;
    return { text, tokens: (model) => pages * (pictureTokens(model, PAGE_PIXELS) + PAGE_TEXT_TOKENS) };
  }
  const pixels = pixelsOf(bytes);
  return { text, tokens: (model) => pictureTokens(model, pixels) };
}

/** A data URI, or a link, which is not fetched. */
export function fileAt(url: string): SentFile {
  const [prefix, type = ''] = /^data:([\w/]+);base64,/.exec(url) ?? [];
  if (prefix) return inlineFile(type, url.slice(prefix.length));
  if (!/^https?:\/\//.test(url)) throw new Refusal('bad_request', 'Expected a base64-encoded data URL or a link.');
  return { text: `[link ${url}]`, tokens: (model) => pictureTokens(model, LINKED_PIXELS) };
}

function pixelsOf(bytes: Buffer): { width: number; height: number } {
  try {
    return imageSize(bytes);
  } catch {
    throw new Refusal('bad_request', 'Could not process image.');
  }
}

/** The vendors' published rules, written apart from the ones that rowcall reserves by, so that each checks the other. */
function pictureTokens(model: string, { width, height }: { width: number; height: number }): number {
  if (/gemini/.test(model)) return 1120;
  if (/claude/.test(model)) return Math.min(1568, Math.ceil(width / 28) * Math.ceil(height / 28));
  if (!/gpt-4o/.test(model)) return Math.min(1536, Math.ceil(width / 32) * Math.ceil(height / 32));
  let [long, short] = [Math.max(width, height), Math.min(width, height)];
  if (long > 2048) [long, short] = [2048, (short * 2048) / long];
  if (short > 768) [long, short] = [(long * 768) / short, 768];
  const tiles = Math.ceil(long / 512) * Math.ceil(short / 512);
  return /mini/.test(model) ? 2833 + 5667 * tiles : 85 + 170 * tiles;
}
