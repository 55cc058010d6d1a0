import { InvalidInputError } from '../errors.ts';
import type { ValueType } from '../table/value-type.ts';
import type { Branch, JsonType } from './normalize.ts';
import { hasLoneSurrogate, LONE_SURROGATE } from './surrogates.ts';

/** All that one place in a value may hold, whichever of the schema's branches applies. */
export interface Shape {
  type: ValueType;
  isNullable: boolean;
  /** The text values that are allowed, by their lower case. Null for one that several share. */
  spellings?: Map<string, string | null>;
  fields?: Map<string, Shape>;
  items?: Shape;
}

const SCALARS: Partial<Record<JsonType, ValueType>> = {
  string: 'text',
  integer: 'integer',
  number: 'number',
  boolean: 'boolean',
};

/** What has no one Parquet type (mixed types, an object with any keys) is stored as JSON text. */
export function shapeOf(branches: Branch[]): Shape {
  const isNullable = branches.some(({ type }) => type === 'null' || type === undefined);
  const present = branches.filter(({ type }) => type !== 'null');
  const types = new Set(present.map(({ type }) => type));
  if (types.has('number')) types.delete('integer');
  const [type] = types.size === 1 ? types : [];

  if (type === 'array') {
    const items = shapeOf(present.flatMap((branch) => branch.items ?? []));
    return { type: { list: items.type }, isNullable, items };
  }
  if (type === 'object' && present.every(({ properties }) => properties?.size)) {
    const names = new Set(present.flatMap(({ properties }) => [...(properties?.keys() ?? [])]));
    refuseLookalikes(names);
    const optionsFor = (name: string): Branch[] => present.flatMap(({ properties }) => properties?.get(name) ?? []);
    const fields = new Map([...names].map((name) => [name, shapeOf(optionsFor(name))]));
    return { type: { struct: [...fields].map(([name, { type }]) => ({ name, type })) }, isNullable, fields };
  }
  const isClosedList = type === 'string' && present.every(({ keywords }) => keywords.enum);
  return {
    type: (type && SCALARS[type]) ?? 'json',
    isNullable,
    spellings: isClosedList ? spellingsOf(present.flatMap(({ keywords }) => keywords.enum as string[])) : undefined,
  };
}

function spellingsOf(values: string[]): Shape['spellings'] {
  const spellings = new Map<string, string | null>();
  for (const value of new Set(values)) {
    spellings.set(value.toLowerCase(), spellings.has(value.toLowerCase()) ? null : value);
  }
  return spellings;
}

function refuseLookalikes(names: Set<string>): void {
  const seen = new Map<string, string>();
  for (const name of names) {
    const other = seen.get(name.toLowerCase());
    if (name === '') throw new InvalidInputError('schema: a property has an empty name, which no column can have.');
    if (other !== undefined) {
      throw new InvalidInputError(`schema: "${other}" and "${name}" differ only in case, which SQL engines ignore.`);
    }
    seen.set(name.toLowerCase(), name);
  }
}

/** Thrown for a value that the schema allows, and that its column cannot hold without loss. */
export class MisfitError extends Error {}

/**
 * A valid value as it is stored, with only the named fields.
 * `exact` is the same value with long integers as bigints. They are stored as digits, since a double rounds them.
 */
export function toStored(value: unknown, shape: Shape, exact?: unknown): unknown {
  const { type, fields, items } = shape;
  if (value === null || value === undefined) return null;
  if (items && Array.isArray(value)) return value.map((item, index) => toStored(item, items, own(exact, index)));
  if (fields && typeof value === 'object' && !Array.isArray(value)) {
    return Object.fromEntries(
      [...fields].map(([name, field]) => [name, toStored(own(value, name), field, own(exact, name))]),
    );
  }
  if (type === 'integer' && Number.isInteger(value) && !Number.isSafeInteger(value)) {
    const integer = typeof exact === 'bigint' ? exact : BigInt(value as number);
    if (BigInt.asIntN(64, integer) === integer) return String(integer);
    throw new MisfitError(`${integer} is too large for a 64-bit integer`);
  }
  if (type === 'json') return withDigits(value, exact);
  if (typeof value === 'string' && hasLoneSurrogate(value)) throw new MisfitError(`a text ${LONE_SURROGATE}`);
  const expected = type === 'text' ? 'string' : type === 'integer' ? 'number' : type;
  if (typeof value === expected) return value;
  throw new MisfitError(`a value of type ${typeof value} is where the schema describes another`);
}

function withDigits(value: unknown, exact: unknown): unknown {
  if (typeof exact === 'bigint') return String(exact);
  if (value === Infinity || value === -Infinity) throw new MisfitError('a number is too large for a double');
  if (typeof value !== 'object' || value === null) return value;
  if (Array.isArray(value)) return value.map((item, index) => withDigits(item, own(exact, index)));
  return Object.fromEntries(
    Object.entries(value).map(([name, member]) => [name, withDigits(member, own(exact, name))]),
  );
}

/** Whether the value of a key with this name may be stored, at any depth. */
export function storesKey({ type, fields, items }: Shape, key: string): boolean {
  if (fields) return fields.has(key) || [...fields.values()].some((field) => storesKey(field, key));
  return items ? storesKey(items, key) : type === 'json';
}

function own(holder: unknown, key: string | number): unknown {
  return Object.hasOwn(Object(holder), key) ? Object(holder)[key] : undefined;
}
