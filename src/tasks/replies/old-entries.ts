import type { ReplyFacts } from '../../job/reply-condition.ts';
import type { RowError } from '../../table/row-result.ts';
import type { ValueType } from '../../table/value-type.ts';
import { MAX_RAW_LENGTH } from '../variables.ts';

/** What an HTTP API's answer may have come with. */
const SUCCESSES = [200, 201, 202, 203, 206, 207];

/**
 * The replies that an entry of rowcall 0.1.0 may have come from. It holds no reply, but its value or error tells part
 * of one. The list is empty for a failure that had no reply, such as a timeout.
 */
export function possibleReplies(
  { value, error }: { value?: unknown; error?: RowError },
  { isHttp, hasSchema, resultType }: { isHttp: boolean; hasSchema: boolean; resultType: ValueType },
): ReplyFacts[] {
  if (!isHttp) return [{ status: error?.http_status ?? 200, fields: error ? {} : { error: null } }];
  if (error) {
    const text = error.raw ?? '';
    const isWhole = text.length <= MAX_RAW_LENGTH;
    return error.http_status === null ? [] : [{ status: error.http_status, text: isWhole ? text : undefined }];
  }
  const body = hasSchema ? { fields: plainFields(value, resultType) } : { text: String(value) };
  return [...SUCCESSES, ...(value === '' || value === null ? [204] : [])].map((status) => ({ status, ...body }));
}

/** The answer's fields that are as the body had them. A nested one may have lost members that the schema lacks. */
function plainFields(value: unknown, type: ValueType): Record<string, unknown> {
  if (typeof type !== 'object' || !('struct' in type) || value === null) return {};
  const plain = type.struct.filter(({ type }) => ['text', 'integer', 'number', 'boolean'].includes(type as string));
  return Object.fromEntries(plain.map(({ name }) => [name, Object(value)[name] ?? null]));
}
