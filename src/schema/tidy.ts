import { isDeepStrictEqual } from 'node:util';
import { MisfitError, type Shape } from './shape.ts';

/**
 * Who made a value. A model was asked for the schema, and may misspell a key or a listed value.
 * A program (an API or a module) spells exactly, and may return more than the schema picks out.
 */
export type Author = 'model' | 'program';

/**
 * Prepares a value for validation. A null in a field that cannot be null means that the field is absent.
 * Throws `MisfitError` for an object that has only other fields than the schema's: all of its columns would be null.
 */
export function tidy(value: unknown, shape: Shape, author: Author): unknown {
  if (author === 'program') refuseUnrelated(value, shape);
  return tidyPart(value, shape, author);
}

function tidyPart(value: unknown, shape: Shape, author: Author): unknown {
  const { fields, items, spellings } = shape;
  // Anthropic does not always keep the capitals of a listed value.
  if (typeof value === 'string') return (author === 'model' && spellings?.get(value.toLowerCase())) || value;
  if (Array.isArray(value)) return items ? value.map((item) => tidyPart(item, items, author)) : value;
  if (!fields || typeof value !== 'object' || value === null) return value;
  const object = author === 'model' ? withKeysRespelled(value, fields) : value;
  if (author === 'model') refuseUnrelated(object, shape);
  const entries = Object.entries(object).flatMap(([name, member]) => {
    const field = fields.get(name);
    if (!field) return author === 'program' ? [] : [[name, member]];
    return member === null && !field.isNullable ? [] : [[name, tidyPart(member, field, author)]];
  });
  return Object.fromEntries(entries);
}

/** `City` becomes `city`, and `hasPii` becomes `has_pii`. */
function withKeysRespelled(object: object, fields: Map<string, Shape>): object {
  if (Object.keys(object).every((key) => fields.has(key))) return object;
  const fold = (name: string): string => name.toLowerCase().replace(/[\s_-]/g, '');
  const names = [...fields.keys()].map((name) => ({ name, folded: fold(name) }));
  const respelled = new Map<string, unknown>();
  for (const [key, member] of Object.entries(object)) {
    const folded = fold(key);
    const [match, second] = names.filter((field) => field.folded === folded);
    const name = match && !second ? match.name : key;
    if (respelled.has(name) && !isDeepStrictEqual(respelled.get(name), member)) {
      throw new MisfitError(`it gives "${name}" twice, with different values`);
    }
    respelled.set(name, member);
  }
  return Object.fromEntries(respelled);
}

function refuseUnrelated(value: unknown, shape: Shape): void {
  if (!isUnrelated(value, shape)) return;
  const [key] = Object.keys(Object([value].flat(Infinity)[0]));
  throw new MisfitError(`it has none of the schema's properties, only others such as "${key}"`);
}

function isUnrelated(value: unknown, { fields, items }: Shape): boolean {
  if (typeof value !== 'object' || value === null) return false;
  if (Array.isArray(value)) return !!items && value.length > 0 && value.every((item) => isUnrelated(item, items));
  const keys = Object.keys(value);
  return !!fields && keys.length > 0 && !keys.some((key) => fields.has(key));
}
