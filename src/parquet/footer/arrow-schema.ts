// Writes the copy of the schema from which Arrow's readers, and arrow-hints.ts, take durations and time zones.
import * as arrow from '@uwdata/flechette';
import { type ColumnType, entryFields, type TypedField } from '../../table/column-type.ts';
import { ARROW_UNITS } from './arrow-hints.ts';

const EXTENSIONS: Partial<Record<ColumnType['kind'], string>> = { uuid: 'arrow.uuid', json: 'arrow.json' };

export function encodeArrowSchema(columns: TypedField[]): string {
  const table = new arrow.Table({ fields: columns.map(arrowField) }, []);
  return Buffer.from(arrow.tableToIPC(table, { format: 'stream' }) ?? []).toString('base64');
}

function arrowField({ name, type }: TypedField): arrow.Field {
  const extension = EXTENSIONS[type.kind];
  const metadata = extension ? new Map([['ARROW:extension:name', extension]]) : undefined;
  return arrow.field(name, arrowType(type), !type.required, metadata);
}

function arrowType(type: ColumnType): arrow.DataType {
  const unit = ARROW_UNITS.indexOf('unit' in type ? type.unit : 'ns') as arrow.TimeUnit_;
  switch (type.kind) {
    case 'null':
      return arrow.nullType();
    case 'boolean':
      return arrow.bool();
    case 'integer':
      return arrow.int(type.bits as arrow.IntBitWidth, type.signed);
    case 'float16':
      return arrow.float16();
    case 'float32':
      return arrow.float32();
    case 'float64':
      return arrow.float64();
    case 'decimal':
      return arrow.decimal(type.precision, type.scale, type.precision > 38 ? 256 : 128);
    case 'text':
    case 'json':
      return arrow.utf8();
    case 'date':
      return arrow.dateDay();
    case 'time':
      return arrow.time(unit);
    case 'timestamp':
      return arrow.timestamp(unit, type.utc ? (type.zone ?? 'UTC') : null);
    case 'int96':
      return arrow.timestamp(unit);
    case 'duration':
      return arrow.duration(unit);
    case 'uuid':
      return arrow.fixedSizeBinary(16);
    case 'interval':
      return arrow.fixedSizeBinary(12);
    case 'list':
      return arrow.list(arrowField({ name: 'element', type: type.element }));
    case 'map': {
      const entry = arrow.field('key_value', arrow.struct(entryFields(type).map(arrowField)), false);
      return { ...arrow.map(arrow.utf8(), arrow.utf8()), children: [entry] };
    }
    case 'struct':
    case 'variant':
      return arrow.struct(type.fields.map(arrowField));
    default:
      return type.kind === 'binary' && type.length ? arrow.fixedSizeBinary(type.length) : arrow.binary();
  }
}
