import { type ColumnType, describeType } from '../table/column-type.ts';

const TIMESTAMP = /^(\d{4}-\d\d-\d\d)(?:[ T](\d\d:\d\d:\d\d)(?:\.(\d{1,6}))?Z?)?$/;
const DECIMAL = /^(-?\d+)(?:\.(\d*))?(?:E([+-]?\d{1,2}))?$/i;

/** The stored value of a partition column, which the log holds as text. By the protocol, empty text is null. */
export function partitionValue(type: ColumnType, text: string | null): unknown {
  if (!text) return null;
  const value = parse(type, text);
  if (value === undefined) throw new Error(`the partition value "${text}" cannot be read as ${describeType(type)}`);
  return value;
}

function parse(type: ColumnType, text: string): unknown {
  switch (type.kind) {
    case 'text':
      return text;
    case 'boolean':
      return text === 'true' || text === 'false' ? text === 'true' : undefined;
    case 'integer':
      return /^-?\d+$/.test(text) ? BigInt(text) : undefined;
    case 'float32':
    case 'float64': {
      const number = Number(text.replace(/^(-?)inf$/, '$1Infinity'));
      return Number.isNaN(number) && text !== 'NaN' ? undefined : number;
    }
    case 'decimal': {
      const [, whole, fraction = '', exponent = '0'] = DECIMAL.exec(text) ?? [];
      const shift = type.scale + Number(exponent) - fraction.length;
      return whole && shift >= 0 ? BigInt(whole + fraction) * 10n ** BigInt(shift) : undefined;
    }
    case 'date': {
      const days = Date.parse(text) / 86_400_000;
      return Number.isInteger(days) ? days : undefined;
    }
    case 'timestamp': {
      // A column that was widened from a date has values without a time.
      const [, date, time = '00:00:00', fraction = ''] = TIMESTAMP.exec(text) ?? [];
      const ms = Date.parse(`${date}T${time}Z`);
      return Number.isNaN(ms) ? undefined : BigInt(ms) * 1000n + BigInt(fraction.padEnd(6, '0'));
    }
    default:
      return undefined;
  }
}
