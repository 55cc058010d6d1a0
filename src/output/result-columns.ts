import { canonicalJson } from '../hash.ts';
import type { Job } from '../job/job.ts';
import { columnTypeOf, type TypedField } from '../table/column-type.ts';
import type { RowError, RowMeta, RowResult } from '../table/row-result.ts';
import type { Field, ValueType } from '../table/value-type.ts';

function struct<T>(types: Record<keyof T, ValueType>): ValueType {
  return { struct: Object.entries<ValueType>(types).map(([name, type]) => ({ name, type })) };
}

const ERROR_TYPE = struct<RowError>({ kind: 'text', message: 'text', http_status: 'integer', raw: 'text' });

const META_TYPE = struct<RowMeta>({
  source: 'text',
  row: 'integer',
  run: 'text',
  answered_at: 'timestamp',
  key: 'text',
  model: 'text',
  prompt_version: 'text',
  attempts: 'integer',
  cached: 'boolean',
  input_tokens: 'integer',
  output_tokens: 'integer',
  cost_usd: 'number',
  latency_ms: 'integer',
});

export interface ResultField extends Field {
  /** Set once a job with `keepReply` has written it. The column stays, so that the output's schema only grows. */
  hasReply?: true;
}

export function resultFieldOf({ column, keepReply }: Job, type: ValueType): ResultField {
  return { name: column, type, ...(keepReply && { hasReply: true }) };
}

export type AddedFields = [value: Field, status: Field, error: Field, meta: Field, ...reply: Field[]];

/** The columns that a job adds. */
export function resultFields({ name, type, hasReply }: ResultField): AddedFields {
  return [
    { name, type },
    { name: `${name}_status`, type: 'text' },
    { name: `${name}_error`, type: ERROR_TYPE },
    { name: `${name}_meta`, type: META_TYPE },
    ...(hasReply ? [{ name: `${name}_reply`, type: 'text' as const }] : []),
  ];
}

export function toColumns(result: ResultField, rows: RowResult[]): (Field & { values: unknown[] })[] {
  const [value, status, error, meta, reply] = resultFields(result);
  return [
    { ...value, values: rows.map((row) => row.value) },
    { ...status, values: rows.map((row) => row.status) },
    { ...error, values: rows.map((row) => row.error) },
    { ...meta, values: rows.map((row) => row.meta) },
    ...(reply ? [{ ...reply, values: rows.map((row) => row.reply ?? null) }] : []),
  ];
}

/** The reverse of `toColumns`. Throttled calls are in no column, so attempts stand in for calls. */
export function fromColumns([values = [], statuses = [], errors = [], metas = [], replies]: unknown[][]): RowResult[] {
  return (metas as RowMeta[]).map((meta, index) => ({
    status: statuses[index] as RowResult['status'],
    value: values[index],
    error: errors[index] as RowError | null,
    meta,
    reply: replies?.[index] as string | null | undefined,
    calls: meta.attempts,
  }));
}

export function addedColumns(results: ResultField[]): TypedField[] {
  return results.flatMap(resultFields).map(({ name, type }) => ({ name, type: columnTypeOf(type) }));
}

/** Parts are read by name, so results of such types can share an output. */
export function isSameButForOrder(a: ValueType, b: ValueType): boolean {
  const byName = (name: string, member: unknown): unknown =>
    name === 'struct' ? (member as Field[]).toSorted((one, other) => (one.name < other.name ? -1 : 1)) : member;
  const sorted = (type: ValueType): string => canonicalJson(JSON.parse(JSON.stringify(type, byName)));
  return sorted(a) === sorted(b);
}
