// https://iceberg.apache.org/spec/#json-single-value-serialization
import type { TableField } from '../lake/table.ts';
import { type ColumnType, describeType } from '../table/column-type.ts';

const MOMENT = /^(\d{4}-\d\d-\d\dT\d\d:\d\d(?::\d\d)?)(?:\.(\d{1,9}))?(Z|[+-]\d\d:\d\d)?$/;
const DAY_MS = 86_400_000;

/** The stored form of the value that a field has in the files from before it was added. */
export function defaultValue(field: TableField, json: unknown): unknown {
  const value = json === null ? null : parse(field, json);
  if (value === undefined) throw new Error(`the default of "${field.name}" is no ${describeType(field.type)}`);
  return value;
}

function parse({ type, children }: TableField, json: unknown): unknown {
  const [item] = children;
  if (!item) return parseScalar(type, json);
  if (type.kind === 'list') return Array.isArray(json) ? json.map((each) => defaultValue(item, each)) : undefined;
  if (typeof json !== 'object') return undefined;
  const members = json as Record<string, unknown>;
  if (type.kind === 'struct') {
    const memberOf = (child: TableField): unknown =>
      members[String(child.id)] === undefined
        ? (child.fallback ?? null)
        : defaultValue(child, members[String(child.id)]);
    return Object.fromEntries(children.map((child) => [child.name, memberOf(child)]));
  }
  const { keys, values } = members;
  if (!Array.isArray(keys) || !Array.isArray(values)) return undefined;
  const [key, value] = item.children as [TableField, TableField];
  return keys.map((each, at) => ({ key: defaultValue(key, each), value: defaultValue(value, values[at]) }));
}

function parseScalar(type: ColumnType, json: unknown): unknown {
  const text = String(json);
  switch (type.kind) {
    case 'text':
      return typeof json === 'string' ? json : undefined;
    case 'boolean':
      return typeof json === 'boolean' ? json : undefined;
    case 'integer':
      if (!/^-?\d+$/.test(text) || BigInt.asIntN(type.bits, BigInt(text)) !== BigInt(text)) return undefined;
      return type.bits === 64 ? BigInt(text) : Number(text);
    case 'float32':
      return Math.fround(Number(text));
    case 'float64':
      return Number(text);
    case 'decimal': {
      const [, whole, fraction = ''] = /^(-?\d+)(?:\.(\d+))?$/.exec(text) ?? [];
      return whole && fraction.length <= type.scale ? BigInt(whole + fraction.padEnd(type.scale, '0')) : undefined;
    }
    case 'date': {
      const days = Date.parse(`${text}T00:00:00Z`) / DAY_MS;
      return Number.isInteger(days) ? days : undefined;
    }
    case 'time':
    case 'timestamp': {
      const [, seconds, fraction = '', zone = 'Z'] =
        MOMENT.exec(type.kind === 'time' ? `1970-01-01T${text}` : text) ?? [];
      const ms = Date.parse(`${seconds}${zone}`);
      if (Number.isNaN(ms)) return undefined;
      const nanos = BigInt(ms) * 1_000_000n + BigInt(fraction.padEnd(9, '0'));
      return type.unit === 'ns' ? nanos : nanos / 1000n;
    }
    case 'uuid':
    case 'binary': {
      const hex = text.replaceAll('-', '');
      const bytes = Buffer.from(hex, 'hex');
      const length = type.kind === 'binary' ? (type.length ?? bytes.length) : 16;
      return hex.length === length * 2 && bytes.length === length ? bytes : undefined;
    }
    default:
      return undefined;
  }
}
