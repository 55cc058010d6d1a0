import { InvalidInputError } from '../../errors.ts';
import { digitsOf, parseWithExactIntegers, withRoundedIntegers } from '../../job/exact-integers.ts';
import { allowFilter, isPlaceholder, parseTemplate, type Template } from '../../job/template.ts';
import { cellJson } from '../../table/cell-text.ts';
import type { Cell } from '../../table/value-type.ts';

type Encoder = (value: string) => string;

/** The whole body as one text, with the escaping that a value needs inside it. */
export interface BodyTemplate {
  template: Template;
  encode: Encoder;
  /** In JSON, a `| json` placeholder stands without quotes around it. */
  isJson?: boolean;
}

const STRING_OR_TYPED_PLACEHOLDER = /"(?:[^"\\]|\\.)*"|\{\{[^{}"\n]+\|\s*json\s*\}\}/g;

const inJsonString: Encoder = (value) => JSON.stringify(value).slice(1, -1);
/** Going through a Buffer replaces half a surrogate pair, on which `encodeURIComponent` would throw. */
export const inUrl: Encoder = (value) => encodeURIComponent(Buffer.from(value).toString());

export function bodyOf(body: unknown, contentType = 'application/json'): BodyTemplate {
  const isText = typeof body === 'string';
  if (/json/i.test(contentType)) {
    return { template: jsonTemplate(isText ? writtenAsJson(body) : body), encode: inJsonString, isJson: true };
  }
  if (/x-www-form-urlencoded/i.test(contentType)) {
    return { template: isText ? parseTemplate(body) : formTemplate(Object(body)), encode: inUrl };
  }
  if (isText && /^text\/plain/i.test(contentType)) return { template: parseTemplate(body), encode: String };
  throw new InvalidInputError(
    `http.body: ${contentType} cannot be templated. Send JSON, a form, or text as text/plain.`,
  );
}

/** The body that rowcall 0.1.0 sent for this one, or undefined if it has no integer that 0.1.0 rounded. */
export function roundedBody(body: unknown, contentType = 'application/json'): unknown {
  const exact = typeof body === 'string' && /json/i.test(contentType) ? writtenAsJson(body) : body;
  const rounded = withRoundedIntegers(exact);
  return JSON.stringify(rounded) === JSON.stringify(exact) ? undefined : rounded;
}

/** What `| json` makes of a cell: exactly one JSON value, or undefined if the cell holds none. */
export function jsonOf(cell: Cell): string | undefined {
  if (typeof cell !== 'string') return isFiniteThroughout(cell) ? cellJson(cell) : undefined;
  // An empty cell is null, since a CSV file has no other way to say so.
  const text = cell.trim() || 'null';
  try {
    JSON.parse(text);
    // The text goes as it is, so that its numbers keep every digit.
    return text;
  } catch {
    return undefined;
  }
}

/** JSON has no NaN or Infinity, and `JSON.stringify` would send null in their place. */
function isFiniteThroughout(cell: Cell): boolean {
  if (typeof cell === 'number') return Number.isFinite(cell);
  return typeof cell !== 'object' || cell === null || Object.values(cell).every(isFiniteThroughout);
}

/** A body that is pasted from an API's documentation is JSON in a string. */
function writtenAsJson(body: string): unknown {
  if (!/^\s*(\[|\{(?!\{))/.test(body)) return body;
  try {
    return parseWithExactIntegers(
      body.replace(STRING_OR_TYPED_PLACEHOLDER, (token) => (token.startsWith('"') ? token : JSON.stringify(token))),
    );
  } catch {
    throw new InvalidInputError(
      'http.body is not valid JSON. Write "{{column}}" between quotes to send a string, or {{column | json}} for any other value.',
    );
  }
}

function jsonTemplate(value: unknown): Template {
  if (typeof value === 'string') return typedValue(value) ?? ['"', ...encodeLiterals(value, inJsonString), '"'];
  if (typeof value !== 'object' || value === null) return [JSON.stringify(value ?? null)];
  if (Array.isArray(value)) return ['[', ...joined(value.map(jsonTemplate), ','), ']'];
  const digits = digitsOf(value);
  if (digits) return [digits];
  const members = Object.entries(value).map(([key, member]) => [`${JSON.stringify(key)}:`, ...jsonTemplate(member)]);
  return ['{', ...joined(members, ','), '}'];
}

function formTemplate(fields: object): Template {
  const pairs = Object.entries(fields).flatMap(([name, values]) =>
    [values].flat().map((value) => {
      const text = typeof value === 'object' ? digitsOf(value) : String(value);
      if (text === undefined) throw new InvalidInputError(`http.body.${name}: a form's field is text or a number.`);
      return [`${inUrl(name)}=`, ...(typedValue(text) ?? encodeLiterals(text, inUrl))];
    }),
  );
  return joined(pairs, '&');
}

/** The template of a value that is one `{{column | json}}` and nothing else. */
function typedValue(text: string): Template | undefined {
  const [part, ...rest] = allowFilter(parseTemplate(text), 'json');
  return part && isPlaceholder(part) && part.allowed && rest.length === 0 ? [part] : undefined;
}

function encodeLiterals(text: string, encode: Encoder): Template {
  return parseTemplate(text).map((part) => (typeof part === 'string' ? encode(part) : part));
}

function joined(templates: Template[], separator: string): Template {
  return templates.flatMap((template, index) => (index > 0 ? [separator, ...template] : template));
}
