import type { Job } from '../job/job.ts';
import { jsonSchemaOf } from '../schema/json-schema.ts';
import { type Branch, normalize } from '../schema/normalize.ts';
import type { ValueType } from '../table/value-type.ts';

const MAX_FIELDS = 100;

/** A part of a job's answer that has a distribution of its own. */
export interface AnswerField {
  /** Such as `topic`, `author.age` or `entities[].kind`. The column's name when the answer is not an object. */
  name: string;
  /** `length` counts the characters of text, and `items` those of a list. */
  kind: 'shares' | 'number' | 'length' | 'items';
  /** The values that a `shares` field can take. */
  choices: string[];
  /** Takes the field's value from an answer. For a field inside a list, it returns all its values. */
  read(answer: unknown): unknown;
}

interface Place {
  name: string;
  /** What the schema allows here. */
  branches: Branch[];
  inList: boolean;
  read(answer: unknown): unknown;
}

export function answerFields(job: Job, resultType: ValueType): AnswerField[] {
  function* fieldsAt(type: ValueType, { name, branches, inList, read }: Place): Generator<AnswerField> {
    const field = { name: name || job.column, choices: [], read };
    const choices = type === 'boolean' ? ['true', 'false'] : choicesOf(branches);
    if (typeof type === 'object' && 'struct' in type) {
      for (const member of type.struct) {
        const pick = (value: unknown): unknown => memberOf(value, member.name);
        yield* fieldsAt(member.type, {
          name: name ? `${name}.${member.name}` : member.name,
          branches: branches.flatMap((branch) => branch.properties?.get(member.name) ?? []),
          inList,
          read: inList ? (answer) => listOf(read(answer)).flatMap(pick) : (answer) => pick(read(answer)),
        });
      }
    } else if (typeof type === 'object') {
      const ofObjects = typeof type.list === 'object' && 'struct' in type.list;
      const inner = [
        ...fieldsAt(type.list, {
          name: ofObjects ? `${field.name}[]` : name,
          branches: branches.flatMap((branch) => branch.items ?? []),
          inList: true,
          read: inList ? (answer) => listOf(read(answer)).flat() : read,
        }),
      ];
      if (!inList && (ofObjects || inner.length === 0)) yield { ...field, kind: 'items' };
      yield* inner;
    } else if (choices.length > 0) {
      yield { ...field, kind: 'shares', choices };
    } else if (!inList) {
      yield { ...field, kind: type === 'text' || type === 'json' ? 'length' : 'number' };
    }
  }

  const branches = job.schema ? normalize(jsonSchemaOf(job.schema)) : [];
  const top = { name: '', branches, inList: false, read: (answer: unknown) => answer };
  return [...fieldsAt(resultType, top)].slice(0, MAX_FIELDS);
}

export function memberOf(value: unknown, name: string): unknown {
  return typeof value === 'object' && value !== null && Object.hasOwn(value, name)
    ? (value as Record<string, unknown>)[name]
    : undefined;
}

function listOf(value: unknown): unknown[] {
  return Array.isArray(value) ? value : [];
}

function choicesOf(branches: Branch[]): string[] {
  const values = branches.flatMap(({ keywords }) => listOf(keywords.enum));
  return [...new Set(values.filter((value) => typeof value !== 'object').map(String))];
}
