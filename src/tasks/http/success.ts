import { header } from '../../net/headers.ts';
import type { HttpResponse } from '../../net/transport.ts';
import type { ResultSchema } from '../../schema/compile.ts';
import { parseJson } from '../../schema/find-json.ts';
import type { ErrorKind } from '../../table/row-result.ts';
import { failed, transient } from '../outcomes.ts';
import type { Outcome } from '../task.ts';

interface Asked {
  schema: ResultSchema | undefined;
  /** With names in lower case. */
  sentHeaders: Record<string, string>;
  method: string;
  /** The request must not be sent twice. */
  writes: boolean;
}

/** What a status below 300 means. The body is an answer only if it is whole, and is what the job asked for. */
export async function success(
  { status, headers }: Omit<HttpResponse, 'body'>,
  text: string,
  { schema, sentHeaders, method, writes }: Asked,
): Promise<Outcome> {
  const reject = (kind: ErrorKind, message: string): Outcome => ({
    ...failed(kind, message, status, text),
    // A web page in place of JSON comes from a proxy or a site that is down, so other rows decide whose fault it is.
    billed: writes || kind !== 'not_json' || !isPage(text),
  });
  if (status === 202 && method === 'GET' && !writes) {
    return transient(status, 'HTTP 202: the API has no answer yet', text);
  }
  // Some APIs answer 206 with a whole page of a list, and count its items in `content-range`.
  if (status === 206 && !sentHeaders.range && isPartOfBytes(header(headers, 'content-range'))) {
    return reject('truncated', 'the reply is only a part of the body, and no range was asked for');
  }
  if (!schema) {
    const problem = text === '' ? undefined : whyNotJson(text, header(headers, 'content-type'), sentHeaders.accept);
    return problem ? reject('not_json', problem) : { outcome: 'answered', values: [text] };
  }

  if (text.trim() === '' && status !== 200) return { outcome: 'answered', values: [null] };
  const value = parseJson(text);
  if (value === undefined) return reject('not_json', 'the reply is not JSON');
  const checked = await schema.check(value, 'program', { json: text });
  if ('value' in checked) return { outcome: 'answered', values: [checked.value] };
  return reject('invalid_answer', `the reply does not fit the schema: ${checked.problem}`);
}

function isPartOfBytes(range: string | undefined): boolean {
  if (range === undefined) return true;
  const [, last, total] = /^bytes 0-(\d+)\/(\d+)/i.exec(range) ?? [];
  return /^bytes/i.test(range) && Number(last) + 1 !== Number(total);
}

function isPage(text: string): boolean {
  return /^\s*<(!doctype html|html)/i.test(text);
}

/** A job without a schema takes any text, but for a proxy's page in place of JSON, or JSON that breaks off. */
function whyNotJson(text: string, type = '', accept = ''): string | undefined {
  const wantsJson = /json/i.test(accept) && !/html|\*/i.test(accept);
  const saysJson = /^\s*application\/([^;]*\+|(x-)?nd)?jsonl?\s*(;|$)/i.test(type);
  if (isPage(text) && (wantsJson || saysJson)) return 'the reply is a web page, not JSON';
  const breaksOff = saysJson && /^\s*[{[]/.test(text) && !isJsonOrJsonLines(text);
  return breaksOff ? 'the reply says that it is JSON, and is cut short or damaged' : undefined;
}

/** Python writes NaN and Infinity into JSON that is otherwise whole. */
function isJsonOrJsonLines(text: string): boolean {
  const isJson = (part: string): boolean => parseJson(part.replace(/\b(NaN|Infinity)\b/g, '0')) !== undefined;
  return isJson(text) || text.trim().split(/\s*\n/).every(isJson);
}
