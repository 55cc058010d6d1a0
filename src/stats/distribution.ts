import { cellJson } from '../table/cell-text.ts';
import type { Cell } from '../table/value-type.ts';
import type { AnswerField } from './answer-fields.ts';
import { deviationOf, isMeasurable, mergeNumberStats, type NumberStats, numberStats } from './numbers.ts';

/** Stands for any value that the schema does not list, which keeps the counts bounded. */
const OTHER = '(other)';

/** One field's counts, in a form that can be merged across chunks. `answers` includes those where it is null. */
export type FieldStats = { name: string; answers: number } & (
  | { kind: 'shares'; counts: [value: string, answers: number][] }
  | { kind: 'number' | 'length' | 'items'; numbers: NumberStats }
);

/** How the values of one result field are spread over a run's ok rows. */
export type Distribution =
  /** The share of rows that hold each value. For a list they may add up to more than 1. */
  | { kind: 'shares'; rows: number; shares: Record<string, number> }
  /** Over the `rows` that have a value; `missing` others have none. */
  | {
      kind: 'number' | 'length' | 'items';
      rows: number;
      missing: number;
      mean: number;
      sd: number;
      min: number;
      max: number;
    };

export function fieldStats({ name, kind, choices, read }: AnswerField, answers: unknown[]): FieldStats {
  if (kind !== 'shares') {
    const numbers = answers.map((answer) => measure(kind, read(answer))).filter(isMeasurable);
    return { name, kind, answers: answers.length, numbers: numberStats(numbers) };
  }
  const counts = new Map(choices.map((choice) => [choice, 0]));
  const count = (value: unknown): void => {
    const text = String(value ?? null);
    const key = counts.has(text) || text === 'null' ? text : OTHER;
    counts.set(key, (counts.get(key) ?? 0) + 1);
  };
  for (const answer of answers) {
    const value = read(answer);
    if (Array.isArray(value)) new Set(value).forEach(count);
    else count(value);
  }
  return { name, kind, answers: answers.length, counts: [...counts] };
}

function measure(kind: 'number' | 'length' | 'items', value: unknown): unknown {
  if (value === null || value === undefined) return undefined;
  if (kind === 'number') return Number(value);
  if (kind === 'items' || typeof value === 'string') return (value as { length: number }).length;
  return cellJson(value as Cell).length;
}

export function mergeFieldStats(fields: FieldStats[]): FieldStats[] {
  const groups = new Map<string, [FieldStats, ...FieldStats[]]>();
  for (const field of fields) {
    const group = groups.get(field.name);
    if (group) group.push(field);
    else groups.set(field.name, [field]);
  }
  return [...groups.values()].map((group) => {
    const { name, kind } = group[0];
    const answers = group.reduce((sum, field) => sum + field.answers, 0);
    if (kind !== 'shares') {
      const parts = group.flatMap((field) => ('numbers' in field ? [field.numbers] : []));
      return { name, kind, answers, numbers: mergeNumberStats(parts) };
    }
    const counts = new Map<string, number>();
    for (const field of group) {
      if ('counts' in field) for (const [value, n] of field.counts) counts.set(value, (counts.get(value) ?? 0) + n);
    }
    return { name, kind, answers, counts: [...counts] };
  });
}

export function distributionOf(field: FieldStats): Distribution {
  if (field.kind === 'shares') {
    const shares = field.counts.map(([value, count]) => [value, count / (field.answers || 1)]);
    return { kind: field.kind, rows: field.answers, shares: Object.fromEntries(shares) };
  }
  const { count, mean, min, max } = field.numbers;
  const sd = deviationOf(field.numbers);
  return { kind: field.kind, rows: count, missing: field.answers - count, mean, sd, min, max };
}
