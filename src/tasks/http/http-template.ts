import { InvalidInputError } from '../../errors.ts';
import { isLink } from '../../job/filters.ts';
import type { Job } from '../../job/job.ts';
import {
  allowFilter,
  bindTemplates,
  expand,
  type Filled,
  fill,
  isPlaceholder,
  type Placeholder,
  parseTemplate,
  type Reference,
  type Template,
  unexpanded,
  type Values,
} from '../../job/template.ts';
import { pathOf } from '../../net/redirects.ts';
import type { HttpRequest } from '../../net/transport.ts';
import type { RowError } from '../../table/row-result.ts';
import type { Row } from '../../table/value-type.ts';
import { asBytes, BREAKS_HEADER, expandHeaders, parseHeaders } from '../job-headers.ts';
import { badRow } from '../outcomes.ts';
import type { Lookup } from '../variables.ts';
import { type BodyTemplate, bodyOf, inUrl, jsonOf, roundedBody } from './body.ts';
import type { Links } from './links.ts';

type Http = NonNullable<Job['http']>;

/** One row's request, with `${NAME}` unexpanded. */
export interface HttpRowRequest {
  url: Filled;
  headers: Record<string, Filled>;
  body?: Filled;
}

export type Rendering = { request: HttpRowRequest } | { skip: true } | { error: RowError };

/** A job's `http` section. Wherever a row's value is put, it stays text, unless a filter says otherwise. */
export class HttpTemplate {
  readonly method: string;
  /** Scheme and host, with `${NAME}` unexpanded. Where rows give the whole URL, the hosts that they may name. */
  readonly origin: string;
  /** The body as rowcall 0.1.0 sent it, if that rounded an integer in it. */
  readonly roundedBody: unknown;
  private readonly templates: Template[];
  private readonly headers: Map<string, Template>;
  private readonly url: Template;
  private readonly links: Links | undefined;
  private readonly body: BodyTemplate | undefined;
  /** How many of the path's segments are empty or dots, whatever the row. */
  private readonly ownOddSegments: number;

  constructor({ method, url, headers = {}, body, hosts }: Http, links?: Links) {
    this.method = method?.toUpperCase() ?? (body === undefined ? 'GET' : 'POST');
    if (this.method === 'CONNECT') throw new InvalidInputError('http.method: CONNECT opens a tunnel and has no reply.');
    this.url = urlOf(url.trim());
    this.links = links;
    this.origin = hosts?.join(' ') ?? originOf(this.url);
    this.ownOddSegments = oddSegments(fill(this.url, new Map(), () => 'x'));
    this.headers = parseHeaders(headers, 'http.headers');
    const contentType = this.headers.get('content-type');
    const type = contentType && unexpanded(fill(contentType, new Map()));
    this.body = body === undefined ? undefined : bodyOf(body, type);
    this.roundedBody = this.body && roundedBody(body, type);
    if (this.body && !contentType) this.headers.set('content-type', ['application/json']);
    this.templates = [this.url, ...this.headers.values(), this.body?.template ?? []];
  }

  /** Matches the placeholders to a source's columns, or throws `InvalidInputError`. */
  bind(
    columns: string[],
    sourceName: string,
    warn: (message: string) => void,
  ): { columns: string[]; render(row: Row): Rendering } {
    const reader = bindTemplates(this.templates, columns, sourceName, warn);
    const typed = reader.filtered.filter(({ filter }) => filter === 'json');
    return {
      columns: reader.columns,
      render: (row) => {
        const values = reader.read(row);
        if (!values) return { skip: true };
        for (const { placeholder, cellIn } of typed) {
          const json = jsonOf(cellIn(row));
          if (json === undefined) return badRow(`{{${placeholder}}}: the cell is not JSON. Text needs no "| json"`);
          values.set(placeholder, json);
        }
        return this.render(values, reader.filtered);
      },
    };
  }

  private render(values: Values, filtered: Reference[]): Rendering {
    const hasFilter = (part: Placeholder): boolean =>
      filtered.some(({ placeholder }) => placeholder === part.placeholder);
    const address = this.links?.check(unexpanded(fill(this.url, values))) ?? this.fillUrl(values, hasFilter);
    if ('problem' in address) return badRow(address.problem);
    const { url } = address;
    const headers = [...this.headers].map(([name, template]) => [name, fill(template, values)] as const);
    const broken = headers.find(([, value]) => BREAKS_HEADER.test(unexpanded(value)));
    if (broken) return badRow(`a value in the header ${broken[0]} holds a line break or a control character`);

    const request = { url, headers: Object.fromEntries(headers) };
    if (!this.body) return { request };
    const { template, encode, isJson } = this.body;
    const body = fill(template, values, (value, part) => {
      if (!isJson || !part.allowed) return encode(value);
      return hasFilter(part) ? value : JSON.stringify(value);
    });
    return { request: { ...request, body } };
  }

  private fillUrl(values: Values, hasFilter: (part: Placeholder) => boolean): { url: Filled } | { problem: string } {
    const encode = (value: string, part: Placeholder): string => (hasFilter(part) ? inPath(value) : inUrl(value));
    // A path may end in a slash, as a folder's does.
    const judged = fill(this.url, values, (value, part) => encode(value, part).replace(/\/$/, ''));
    if (oddSegments(judged) <= this.ownOddSegments) return { url: fill(this.url, values, encode) };
    return { problem: 'a value in the URL\'s path is empty, "." or "..", which would name another resource' };
  }

  /** Throws `InvalidInputError` if the variables' values cannot make a request. */
  check(lookup: Lookup): void {
    const url = this.expandUrl(
      fill(this.url, new Map(), () => 'x'),
      lookup,
    );
    const isAddress = /^https?:\/\/[^/]/i.test(url) && URL.canParse(url) && !new URL(url).username;
    if (!isAddress && !this.links) {
      throw new InvalidInputError(
        `http.url: ${this.origin} does not expand to an http:// or https:// address without a user name.`,
      );
    }
    expandHeaders(this.headers, lookup, 'http.headers');
  }

  toWire({ url, headers, body }: HttpRowRequest, lookup: Lookup): HttpRequest {
    const target = new URL(this.expandUrl(url, lookup));
    return {
      origin: target.origin,
      path: pathOf(target),
      method: this.method,
      headers: Object.fromEntries(
        Object.entries(headers).map(([name, value]) => [name, asBytes(expand(value, lookup))]),
      ),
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

function urlOf(text: string): Template {
  const url = parseTemplate(text);
  if (isLink(text)) return allowFilter(url, 'url');
  const query = url.findIndex((part) => typeof part === 'string' && /[?#]/.test(part));
  const end = query < 0 ? url.length : query;
  return [...allowFilter(url.slice(0, end), 'path'), ...url.slice(end)];
}

function inPath(value: string): string {
  return value.split('/').map(inUrl).join('/');
}

function originOf(url: Template): string {
  const firstValue = url.findIndex(isPlaceholder);
  const fixed = unexpanded(fill(firstValue < 0 ? url : url.slice(0, firstValue), new Map()));
  const [, origin, end] = /^((?:https?:\/\/|\$\{\w+\}(?::\/\/)?)[^/?#\\]*)(.?)/i.exec(fixed) ?? [];
  const hasHost = origin !== undefined && !origin.endsWith('//');
  if (firstValue >= 0 && (fixed === '' || (origin && !(hasHost && (end === '/' || end === '?'))))) {
    throw new InvalidInputError(
      'http.url: a row must not choose the host. Put a / after the host, before any {{column}}. For a column of links, write url: "{{column | url}}" and list http.hosts.',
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
