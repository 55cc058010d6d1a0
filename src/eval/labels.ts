import { InvalidInputError } from '../errors.ts';
import { memberOf } from '../stats/answer-fields.ts';
import { cellText } from '../table/cell-text.ts';
import type { Cell, Field, ValueType } from '../table/value-type.ts';

const FLAG_WORDS = new Map(Object.entries({ yes: 'true', y: 'true', 1: 'true', no: 'false', n: 'false', 0: 'false' }));

/** Reads the part of an answer that `name` means: a field, a dotted path, or the result column for all of it. */
export function fieldReader(name: string, result: Field): (answer: unknown) => unknown {
  const paths = pathsOf(result.type);
  const path =
    paths.find((steps) => steps.join('.') === name) ??
    [[], ...paths].find((steps) => [result.name, ...steps].join('.') === name) ??
    // Without a schema, any field may turn up.
    (result.type === 'json' ? name.replace(`${result.name}.`, '').split('.') : undefined);
  if (path) return (answer) => path.reduce(memberOf, answer);
  const known = paths.length > 0 ? paths.map((steps) => steps.join('.')) : [result.name];
  throw new InvalidInputError(`--expect: the job's answer has no field "${name}". Choose from: ${known.join(', ')}.`);
}

function pathsOf(type: ValueType): string[][] {
  if (typeof type !== 'object' || !('struct' in type)) return [];
  return type.struct.flatMap(({ name, type }) => [[name], ...pathsOf(type).map((steps) => [name, ...steps])]);
}

export function isBlank(cell: Cell | undefined): boolean {
  return cellText(cell).trim() === '';
}

/**
 * Writes a label or an answer so that equal values are equal text. Case, surrounding space, the spelling of a number
 * or a flag and the order of a list do not count. `example` is an answer, and tells which kind of value is meant.
 */
export function labelOf(value: unknown, example: unknown): string {
  if (value === null || value === undefined || value === 'null') return 'null';
  if (Array.isArray(example)) {
    return `[${[...new Set(itemsOf(value).map((item) => labelOf(item, '')))].sort().join(', ')}]`;
  }
  const text = cellText(value as Cell)
    .trim()
    .normalize('NFC')
    .toLowerCase();
  if (typeof example === 'boolean') return FLAG_WORDS.get(text) ?? text;
  return typeof example === 'number' && Math.abs(Number(text)) < 2 ** 53 ? String(Number(text)) : text;
}

/** A list, its JSON, or its items between commas, semicolons or bars. */
function itemsOf(value: unknown): unknown[] {
  if (Array.isArray(value)) return value;
  const text = cellText(value as Cell).trim();
  try {
    if (text.startsWith('[')) return JSON.parse(text);
  } catch {
    // It is not JSON, so it is split below.
  }
  return text
    .replace(/^\[(.*)\]$/s, '$1')
    .split(/[,;|]/)
    .filter((item) => item.trim() !== '');
}
