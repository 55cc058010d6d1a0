import { readFileSync, statSync } from 'node:fs';
import { dirname, parse, resolve } from 'node:path';
import { type Document, isMap, isNode, isPair, isScalar, LineCounter, parseDocument, visit } from 'yaml';
import { codeOf, InvalidInputError, messageOf } from '../errors.ts';
import { exactInteger } from './exact-integers.ts';
import type { Job, JobDefinition } from './job.ts';
import { resolveJob } from './resolve.ts';
import { decodeText } from './text.ts';

const MAX_BYTES = 1024 * 1024;

/** Reads and validates a job file, YAML or JSON. It is synchronous so that a CDK construct can call it. */
export function readJobFile(path: string, overrides: Partial<JobDefinition> = {}): Job {
  const lines = new LineCounter();
  const text = readText(path);
  const document = parseDocument(text, { lineCounter: lines, prettyErrors: false, logLevel: 'silent' });
  const place = (offset: number | undefined): string => {
    if (offset === undefined) return path;
    const { line, col } = lines.linePos(offset);
    return `${path}:${line}:${col}`;
  };

  // Text copied from a web page has these where YAML needs spaces, and they look the same.
  const noBreakSpace = text.search(/(?<=^[ \t]*(?:-|\w+:)?)\u00a0/m);
  if (noBreakSpace !== -1 && document.errors.length > 0) {
    throw new InvalidInputError(`${place(noBreakSpace)}: this is a no-break space. Type a plain space in its place.`);
  }

  const [syntaxError] = document.errors;
  if (syntaxError) {
    const hint = 'Indent with spaces, and put quotes around text that starts with {{ or holds ": ".';
    throw new InvalidInputError(
      `${place(syntaxError.pos[0])}: not valid YAML or JSON: ${syntaxError.message}. ${hint}`,
    );
  }
  if (!isMap(document.contents)) {
    throw new InvalidInputError(`${path}: a job file holds keys and values, such as "model: openai/gpt-4o-mini".`);
  }

  const bare = unquotedPlaceholder(document, text);
  if (bare) {
    const { name, offset } = bare;
    const typed = name.includes('|')
      ? ''
      : ` to send text, or "{{${name} | json}}" to send a number, a list or another JSON value`;
    throw new InvalidInputError(
      `${place(offset)}: without quotes, YAML reads {{${name}}} as a mapping. Write "{{${name}}}"${typed}.`,
    );
  }
  keepIntegersExact(document);

  // `$schema` only tells an editor where to find completions.
  const { $schema: _, ...definition } = valuesOf(document, path);
  return resolveJob(
    { ...definition, ...overrides },
    {
      name:
        parse(path)
          .name.replace(/[^\w-]+/g, '-')
          .replace(/^[_-]+/, '')
          .slice(0, 64) || 'job',
      folder: dirname(resolve(path)),
      locate: (keys) => place(offsetOf(document, keys)),
    },
  );
}

function readText(path: string): string {
  try {
    const stats = statSync(path);
    if (stats.isDirectory()) throw new Error('it is a folder');
    if (stats.size > MAX_BYTES) throw new Error('it is larger than the limit of 1 MiB');
    const text = decodeText(readFileSync(path)).replace(/\r\n?/g, '\n');
    // A job that was copied from a README may still have its code fence. The lines keep their numbers.
    return text.replace(/^```\w*(\n.*\n)```\s*$/s, '$1');
  } catch (error) {
    const cause = codeOf(error) === 'ENOENT' ? 'there is no such file' : messageOf(error);
    throw new InvalidInputError(`${path}: cannot read the job file: ${cause}.`);
  }
}

/** Only `http.body` takes any value. Everywhere else the job's schema refuses a mapping in place of text. */
function unquotedPlaceholder(document: Document, text: string): { name: string; offset: number } | undefined {
  const body = document.getIn(['http', 'body'], true);
  let found: { name: string; offset: number } | undefined;
  visit(isNode(body) ? body : null, {
    Map(_, { range, items }) {
      const key = items[0]?.key;
      if (!range || !isMap(key) || !key.range) return undefined;
      found = { name: text.slice(key.range[0] + 1, key.range[1] - 1).trim(), offset: range[0] };
      return visit.BREAK;
    },
  });
  return found;
}

/** Keeps every digit of the integers that are sent, which YAML's reader has rounded to a double. */
function keepIntegersExact(document: Document): void {
  visit(document, {
    Scalar(role, node, ancestors) {
      const { value, source = '' } = node;
      if (typeof value !== 'number' || Number.isSafeInteger(value) || !/^([-+]?\d+|0x[\da-f]+)$/i.test(source)) return;
      const path = ancestors
        .filter(isPair)
        .map(({ key }) => String(key))
        .join('.');
      const exact = exactInteger(BigInt(source));
      if (typeof exact === 'number' || !/^(http|params|headers)\./.test(`${path}.`)) return;
      // A module gets its long integers as strings, in its params as in its rows.
      const isInJson = role !== 'key' && /^(http\.body|params)\./.test(`${path}.`) && !document.has('module');
      node.value = isInJson ? exact : exact.$integer;
    },
  });
}

function valuesOf(document: Document, path: string): Record<string, unknown> {
  try {
    // The round trip refuses an alias that contains itself.
    return JSON.parse(JSON.stringify(document.toJS()));
  } catch (error) {
    throw new InvalidInputError(`${path}: not valid YAML: ${messageOf(error).split('\n')[0]}.`);
  }
}

/** Where the deepest of the keys that the file has begins. */
function offsetOf(document: Document, keys: PropertyKey[]): number | undefined {
  let node: unknown = document.contents;
  let offset: number | undefined;
  for (const key of keys) {
    const pair = isMap(node) ? node.items.find((item) => isScalar(item.key) && item.key.value === key) : undefined;
    if (!pair || !isNode(pair.key)) break;
    offset = pair.key.range?.[0];
    node = pair.value;
  }
  return offset;
}
