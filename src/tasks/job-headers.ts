import { InvalidInputError } from '../errors.ts';
import { expand, fill, isPlaceholder, parseTemplate, type Template } from '../job/template.ts';
import type { Lookup } from './variables.ts';

/** The job's key that holds them. Only an `http` job's may differ from row to row. */
type HeadersKey = 'headers' | 'http.headers';

const HEADER_NAME = /^[!#$%&'*+.^_`|~\w-]+$/;
const TRANSPORT_HEADERS = ['content-length', 'transfer-encoding', 'connection', 'keep-alive', 'upgrade', 'expect'];
/** Any control character but a tab. */
export const BREAKS_HEADER = /[^\t\x20-\x7e\x80-\uffff]/;

/** The headers that a job sets, by their names in lower case. Throws `InvalidInputError` for one that cannot be sent. */
export function parseHeaders(headers: Record<string, unknown>, place: HeadersKey): Map<string, Template> {
  const parsed = new Map<string, Template>();
  for (const [given, value] of Object.entries(headers)) {
    const name = given.toLowerCase();
    const template = parseTemplate(String(value).trim());
    const refuse = (cause: string): never => {
      throw new InvalidInputError(`${place}: "${given}" ${cause}.`);
    };
    if (!HEADER_NAME.test(name)) refuse('is not a valid header name');
    if (TRANSPORT_HEADERS.includes(name)) refuse('is set by rowcall. Remove it');
    if (template.some(isPlaceholder)) {
      if (place === 'headers') refuse('is the same for every row, and so cannot hold a {{column}}');
      if (name === 'host') refuse('would let a row choose the host');
    }
    parsed.set(name, template);
  }
  return parsed;
}

/** The headers without any row's values, ready to send. Throws `InvalidInputError` if a variable's value breaks one. */
export function expandHeaders(
  headers: Map<string, Template>,
  lookup: Lookup,
  place: HeadersKey,
): Record<string, string> {
  const expanded = [...headers].map(([name, template]) => {
    const value = expand(fill(template, new Map()), lookup);
    if (!BREAKS_HEADER.test(value)) return [name, asBytes(value)];
    throw new InvalidInputError(`${place}.${name} holds a line break or a control character once expanded.`);
  });
  return Object.fromEntries(expanded);
}

/** A header is bytes. Text beyond ASCII is sent as UTF-8. */
export function asBytes(value: string): string {
  return Buffer.from(value).toString('latin1');
}
