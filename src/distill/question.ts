import { InvalidInputError } from '../errors.ts';
import type { Job } from '../job/job.ts';
import { compileCondition } from '../job/where.ts';
import { toCel } from '../job/where-values.ts';
import { jsonSchemaOf } from '../schema/json-schema.ts';
import { type Branch, normalize } from '../schema/normalize.ts';
import type { Cell } from '../table/value-type.ts';

/** One boolean or enum of the answer. */
export interface ClassifiedField {
  /** As the summary shows it, such as `flags.urgent`. */
  name: string;
  path: string[];
  values: unknown[];
}

/** What a job asks of each row, and how closely the output must follow the large model. */
export interface DistillQuestion {
  choices: ClassifiedField[];
  agreement: number;
  recall?: { of: string; atLeast: number; holds(answer: unknown): boolean };
}

const DEFAULT_AGREEMENT = 0.95;

/** Throws `InvalidInputError` unless the job's answer is made of booleans and enums. */
export function questionOf({ schema = {}, column, distill }: Job): DistillQuestion {
  const choices = choicesIn(normalize(jsonSchemaOf(schema)), [], column);
  const { agreement = DEFAULT_AGREEMENT, recall } = distill ?? {};
  return { choices, agreement, recall: recall && { ...recall, holds: conditionOn(recall.of, choices, column) } };
}

/** Null where the answer leaves the choice out. */
export function valueAt(answer: unknown, path: string[]): unknown {
  return (
    path.reduce((value, name) => (Object.hasOwn(Object(value), name) ? Object(value)[name] : null), answer) ?? null
  );
}

function choicesIn(branches: Branch[], path: string[], column: string): ClassifiedField[] {
  const present = branches.filter(({ type }) => type !== 'null');
  if (present.length > 0 && present.every(({ properties }) => properties?.size)) {
    const names = new Set(present.flatMap(({ properties }) => [...(properties?.keys() ?? [])]));
    return [...names].flatMap((name) => {
      const options = present.flatMap(({ properties }) => properties?.get(name) ?? []);
      return choicesIn(options, [...path, name], column);
    });
  }
  const values = present.flatMap(({ type, keywords }) => {
    const listed = (keywords.enum as unknown[] | undefined) ?? (type === 'boolean' ? [true, false] : undefined);
    if (listed) return listed;
    const subject = path.length > 0 ? `the field "${path.join('.')}"` : 'the answer';
    throw new InvalidInputError(
      `distill: a classifier can give only booleans and enums, and ${subject} is ${type ? `of type ${type}` : 'of any type'}. ` +
        'Give it an enum, take it out of schema, or remove distill.',
    );
  });
  return [{ name: path.join('.') || column, path, values: [...new Set(values)] }];
}

/** Compiles a condition over the answer's fields. An answer that has none goes by the name of its column. */
function conditionOn(expression: string, choices: ClassifiedField[], column: string): (answer: unknown) => boolean {
  const key = 'distill.recall.of';
  const paths = new Map(choices.map(({ path }) => [path[0] ?? column, path.slice(0, 1)]));
  const names = [...paths.keys()];
  const evaluate = compileCondition(expression, key, (name, field) => {
    if (!paths.has(name)) throw new InvalidInputError(`${key}: the answer has no "${name}". Use ${names.join(', ')}.`);
    const cell = `rowcall_cells[${names.indexOf(name)}]`;
    return field === undefined ? cell : `rowcall_member(${cell}, ${JSON.stringify(field)})`;
  });
  return (answer) => {
    try {
      return evaluate([...paths.values()].map((path) => toCel(valueAt(answer, path) as Cell)));
    } catch {
      // A condition on a null does not hold.
      return false;
    }
  };
}
