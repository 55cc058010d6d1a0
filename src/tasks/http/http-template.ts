import { InvalidInputError } from '../../errors.ts';
import type { Job } from '../../job/job.ts';
import {
  expand,
  type Filled,
  fill,
  isPlaceholder,
  parseTemplate,
  type Template,
  unexpanded,
  type Values,
} from '../../job/template.ts';
import { pathOf } from '../../net/redirects.ts';
import type { HttpRequest } from '../../net/transport.ts';
import type { RowError } from '../../table/row-result.ts';
import { rowError } from '../outcomes.ts';
import type { Lookup } from '../variables.ts';

type Http = NonNullable<Job['http']>;
type Encoder = (value: string) => string;

/** One row's request, with `${NAME}` unexpanded. */
export interface HttpRowRequest {
  url: Filled;
  headers: Record<string, Filled>;
  body?: Filled;
}

const HEADER_NAME = /^[!#$%&'*+.^_`|~\w-]+$/;
const TRANSPORT_HEADERS = ['content-length', 'transfer-encoding', 'connection', 'keep-alive', 'upgrade', 'expect'];
/** Any control character but a tab. */
const BREAKS_HEADER = /[^\t\x20-\x7e\x80-\uffff]/;

const inJsonString: Encoder = (value) => JSON.stringify(value).slice(1, -1);
/** The round trip replaces half a surrogate pair, which `encodeURIComponent` throws on. */
const inUrl: Encoder = (value) => encodeURIComponent(Buffer.from(value).toString());

/** A job's `http` section. Wherever a row's value is put, it stays text. */
export class HttpTemplate {
  readonly method: string;
  /** Scheme and host, with `${NAME}` unexpanded. */
  readonly origin: string;
  readonly templates: Template[];
  readonly headers: Map<string, Template>;
  private readonly url: Template;
  private readonly body: Body | undefined;
  /** How many of the path's segments are empty or dots, whatever the row. */
  private readonly ownOddSegments: number;

  constructor({ method, url, headers = {}, body }: Http) {
    this.method = method?.toUpperCase() ?? (body === undefined ? 'GET' : 'POST');
    if (this.method === 'CONNECT') throw new InvalidInputError('http.method: CONNECT opens a tunnel and has no reply.');
    this.url = parseTemplate(url.trim());
    this.origin = originOf(this.url);
    this.ownOddSegments = oddSegments(fill(this.url, new Map(), () => 'x'));
    this.headers = new Map(Object.entries(headers).map(([name, value]) => headerOf(name, String(value))));
    const contentType = this.headers.get('content-type');
    this.body = body === undefined ? undefined : bodyOf(body, contentType && unexpanded(fill(contentType, new Map())));
    if (this.body && !contentType) this.headers.set('content-type', ['application/json']);
    this.templates = [this.url, ...this.headers.values(), this.body?.template ?? []];
  }

  render(values: Values): { request: HttpRowRequest } | { error: RowError } {
    const url = fill(this.url, values, inUrl);
    if (oddSegments(url) > this.ownOddSegments) {
      return {
        error: rowError(
          'bad_row',
          'a value in the URL\'s path is empty, "." or "..", which would name another resource',
        ),
      };
    }
    const headers = [...this.headers].map(([name, template]) => [name, fill(template, values)] as const);
    const broken = headers.find(([, value]) => BREAKS_HEADER.test(unexpanded(value)));
    if (broken) {
      return {
        error: rowError('bad_row', `a value in the header ${broken[0]} holds a line break or a control character`),
      };
    }
    const body = this.body && { body: fill(this.body.template, values, this.body.encode) };
    return { request: { url, headers: Object.fromEntries(headers), ...body } };
  }

  /** Throws `InvalidInputError` if the variables' values cannot make a request. */
  check(lookup: Lookup): void {
    const url = this.expandUrl(
      fill(this.url, new Map(), () => 'x'),
      lookup,
    );
    if (!/^https?:\/\/[^/]/i.test(url) || !URL.canParse(url) || new URL(url).username) {
      throw new InvalidInputError(
        `http.url: ${this.origin} does not expand to an http:// or https:// address without a user name.`,
      );
    }
    for (const [name, template] of this.headers) {
      if (BREAKS_HEADER.test(expand(fill(template, new Map()), lookup))) {
        throw new InvalidInputError(`http.headers.${name} holds a line break or a control character once expanded.`);
      }
    }
  }

  toWire({ url, headers, body }: HttpRowRequest, lookup: Lookup): HttpRequest {
    const target = new URL(this.expandUrl(url, lookup));
    // A header is bytes. Text beyond ASCII is sent as UTF-8.
    const asBytes = (value: Filled): string => Buffer.from(expand(value, lookup)).toString('latin1');
    return {
      origin: target.origin,
      path: pathOf(target),
      method: this.method,
      headers: Object.fromEntries(Object.entries(headers).map(([name, value]) => [name, asBytes(value)])),
      body: body === undefined ? undefined : expand(body, (name) => this.body?.encode(lookup(name)) ?? ''),
    };
  }

  /** Before the query, a variable may stand for a whole base URL. In the query, it is a value. */
  private expandUrl(url: Filled, lookup: Lookup): string {
    if (typeof url === 'string') return url;
    return url.reduce<string>((text, part) => {
      if (typeof part === 'string') return text + part;
      return text + (text.includes('?') ? inUrl(lookup(part.variable)) : lookup(part.variable));
    }, '');
  }
}

function originOf(url: Template): string {
  const firstValue = url.findIndex(isPlaceholder);
  const fixed = unexpanded(fill(firstValue < 0 ? url : url.slice(0, firstValue), new Map()));
  const [, origin, end] = /^((?:https?:\/\/|\$\{\w+\}(?::\/\/)?)[^/?#\\]*)(.?)/i.exec(fixed) ?? [];
  const hasHost = origin !== undefined && !origin.endsWith('//');
  if (firstValue >= 0 && (fixed === '' || (origin && !(hasHost && (end === '/' || end === '?'))))) {
    throw new InvalidInputError(
      'http.url: a row must not choose the host. Put a / after the host, before any {{column}}.',
    );
  }
  if (!hasHost || !(origin.includes('${') || URL.canParse(origin))) {
    throw new InvalidInputError(
      'http.url must start with http:// or https:// and a host, or with a ${NAME} that does.',
    );
  }
  if (origin.includes('@')) {
    throw new InvalidInputError('http.url must not hold a user name or password. Send an authorization header.');
  }
  return origin;
}

function oddSegments(url: Filled): number {
  const [path = ''] = unexpanded(url).split(/[?#]/);
  return path.split(/[/\\]/).filter((segment) => /^(\.|%2e){0,2}$/i.test(segment)).length;
}

function headerOf(given: string, value: string): [string, Template] {
  const name = given.toLowerCase();
  const template = parseTemplate(value.trim());
  const refuse = (cause: string): never => {
    throw new InvalidInputError(`http.headers: "${given}" ${cause}.`);
  };
  if (!HEADER_NAME.test(name)) refuse('is not a valid header name');
  if (TRANSPORT_HEADERS.includes(name)) refuse('is set by rowcall. Remove it');
  if (name === 'host' && template.some(isPlaceholder)) refuse('would let a row choose the host');
  return [name, template];
}

/** The whole body as one text, with the escaping that a value needs inside it. */
interface Body {
  template: Template;
  encode: Encoder;
}

function bodyOf(body: unknown, contentType = 'application/json'): Body {
  const isText = typeof body === 'string';
  if (/json/i.test(contentType))
    return { template: jsonTemplate(isText ? writtenAsJson(body) : body), encode: inJsonString };
  if (/x-www-form-urlencoded/i.test(contentType)) {
    return { template: isText ? parseTemplate(body) : formTemplate(Object(body)), encode: inUrl };
  }
  if (isText && /^text\/plain/i.test(contentType)) return { template: parseTemplate(body), encode: String };
  throw new InvalidInputError(
    `http.body: ${contentType} cannot be templated. Send JSON, a form, or text as text/plain.`,
  );
}

/** A body that is pasted from an API's documentation is JSON in a string. */
function writtenAsJson(body: string): unknown {
  if (!/^\s*(\[|\{(?!\{))/.test(body)) return body;
  try {
    return JSON.parse(body);
  } catch {
    throw new InvalidInputError(
      'http.body is not valid JSON. Each {{column}} goes between quotes, and is sent as a string.',
    );
  }
}

function jsonTemplate(value: unknown): Template {
  if (typeof value === 'string') return ['"', ...encodeLiterals(value, inJsonString), '"'];
  if (typeof value !== 'object' || value === null) return [JSON.stringify(value ?? null)];
  if (Array.isArray(value)) return ['[', ...joined(value.map(jsonTemplate), ','), ']'];
  const members = Object.entries(value).map(([key, member]) => [`${JSON.stringify(key)}:`, ...jsonTemplate(member)]);
  return ['{', ...joined(members, ','), '}'];
}

function formTemplate(fields: object): Template {
  const pairs = Object.entries(fields).flatMap(([name, values]) =>
    [values].flat().map((value) => {
      if (typeof value === 'object')
        throw new InvalidInputError(`http.body.${name}: a form's field is text or a number.`);
      return [`${inUrl(name)}=`, ...encodeLiterals(String(value), inUrl)];
    }),
  );
  return joined(pairs, '&');
}

function encodeLiterals(text: string, encode: Encoder): Template {
  return parseTemplate(text).map((part) => (typeof part === 'string' ? encode(part) : part));
}

function joined(templates: Template[], separator: string): Template {
  return templates.flatMap((template, index) => (index > 0 ? [separator, ...template] : template));
}
