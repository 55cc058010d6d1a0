import { InvalidInputError } from '../errors.ts';
import type { Cell } from '../table/value-type.ts';
import { compileCondition, summaryOf } from './where.ts';
import { toCel, UNKNOWN } from './where-values.ts';

const NAMES = ['status', 'headers', 'body', 'text'];

/** A reply as a rule sees it. A part is undefined if an entry in the ledger does not hold it. */
export interface ReplyFacts {
  status: number;
  headers?: Record<string, string>;
  text?: string;
  /** Without `text`: the fields of the body that are known all the same. */
  fields?: Record<string, unknown>;
}

/** `unknown` means that it depends on a part of the reply that is not known. */
export type Truth = boolean | 'unknown' | { problem: string };

/** Compiles a rule's `when`, in the dialect of `where`. Throws `InvalidInputError`, naming `key`, for a mistake in it. */
export function replyCondition(expression: string, key: string): (facts: ReplyFacts) => Truth {
  const variants = new Map<string, (facts: ReplyFacts) => Truth>();
  const test = (facts: ReplyFacts): Truth => {
    const known = `${facts.headers !== undefined} ${facts.text !== undefined} ${Object.keys(facts.fields ?? {})}`;
    const variant = variants.get(known) ?? compileFor(facts, expression, key);
    variants.set(known, variant);
    return variant(facts);
  };
  test({ status: 200, headers: {}, text: '' });
  return test;
}

/**
 * Compiles the expression for replies of which as much is known as of `sample`. What is not known throws, and since
 * `&&` and `||` drop an error where the other side decides, `status == 404 && text == ""` is false for any 200.
 */
function compileFor(sample: ReplyFacts, expression: string, key: string): (facts: ReplyFacts) => Truth {
  let [readsUnknown, readsBody] = [false, false];
  const evaluate = compileCondition(expression, key, (name, field) => {
    if (!NAMES.includes(name)) {
      throw new InvalidInputError(`${key}: a reply has no "${name}". Use status, headers, body or text.`);
    }
    const isKnownField = name === 'body' && field !== undefined && Object.hasOwn(sample.fields ?? {}, field);
    if (name !== 'status' && sample[name === 'headers' ? name : 'text'] === undefined && !isKnownField) {
      readsUnknown = true;
      return 'rowcall_known(null)';
    }
    readsBody ||= name === 'body';
    const cell = `rowcall_cells[${NAMES.indexOf(name)}]`;
    if (field === undefined) return cell;
    // A body that is no JSON has no fields, not even missing ones. So `!has(body.id)` does not hold for an error page.
    return `rowcall_member(rowcall_known(${cell}), ${JSON.stringify(name === 'headers' ? field.toLowerCase() : field)})`;
  });

  return ({ status, headers, text, fields }) => {
    try {
      const body = !readsBody ? null : text === undefined ? fields : parsed(text);
      return evaluate([BigInt(status), headers, body, text].map((part) => toCel(part as Cell)));
    } catch (error) {
      if (error !== UNKNOWN) return { problem: summaryOf(error) };
      return readsUnknown ? 'unknown' : false;
    }
  };
}

function parsed(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return null;
  }
}
