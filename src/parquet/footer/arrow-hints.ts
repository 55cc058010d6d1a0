// Parquet has no durations and no named time zones. Arrow's writers keep them in a copy of the schema in the footer.
// Arrow's libraries trust the counts in that copy, so a damaged one can exhaust the heap. Here Parquet's own schema
// leads the walk, and every read is checked against the bounds.
import type { ColumnType, TypedField } from '../../table/column-type.ts';

/** In the order of Arrow's numbers for them. */
export const ARROW_UNITS = ['s', 'ms', 'us', 'ns'] as const;

/** The numbers of Arrow's Message.fbs and Schema.fbs. */
const SLOT = { headerType: 1, header: 2, fields: 1, typeId: 2, type: 3, children: 5, unit: 0, zone: 1 };
const SCHEMA_HEADER = 1;
const TYPE = { timestamp: 10, duration: 18 };
const DEFAULT_DURATION_UNIT = 1;

/** A table of a FlatBuffer. A read outside the buffer throws a `RangeError`. */
class FlatTable {
  readonly #view: DataView;
  readonly #start: number;

  /** `pointer` is where the offset to the table is stored. */
  constructor(view: DataView, pointer: number) {
    this.#view = view;
    this.#start = this.#follow(pointer);
  }

  byte(slot: number): number | undefined {
    const at = this.#find(slot);
    return at && this.#view.getUint8(at);
  }

  table(slot: number): FlatTable | undefined {
    const at = this.#find(slot);
    return at === undefined ? undefined : new FlatTable(this.#view, at);
  }

  /** Empty unless there are exactly `count`. */
  tables(slot: number, count: number): FlatTable[] {
    const { start, length } = this.#vector(slot, 4);
    return length === count ? Array.from({ length }, (_, at) => new FlatTable(this.#view, start + at * 4)) : [];
  }

  text(slot: number): string {
    const { start, length } = this.#vector(slot, 1);
    return Buffer.from(this.#view.buffer, this.#view.byteOffset + start, length).toString();
  }

  #vector(slot: number, itemBytes: number): { start: number; length: number } {
    const at = this.#find(slot);
    if (at === undefined) return { start: 0, length: 0 };
    const start = this.#follow(at) + 4;
    const length = this.#view.getUint32(start - 4, true);
    if (start + length * itemBytes > this.#view.byteLength) throw new RangeError('a list runs past the end');
    return { start, length };
  }

  #find(slot: number): number | undefined {
    const directory = this.#start - this.#view.getInt32(this.#start, true);
    const entry = 4 + slot * 2;
    const offset = entry < this.#view.getUint16(directory, true) ? this.#view.getUint16(directory + entry, true) : 0;
    return offset === 0 ? undefined : this.#start + offset;
  }

  #follow(pointer: number): number {
    return pointer + this.#view.getUint32(pointer, true);
  }
}

export function withArrowTypes<Column extends TypedField>(columns: Column[], base64: string): Column[] {
  const bytes = Buffer.from(base64, 'base64');
  const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  // The message follows its length. Since Arrow 0.15, a marker comes before that.
  const message = new FlatTable(view, view.getInt32(0, true) === -1 ? 8 : 4);
  const schema = message.byte(SLOT.headerType) === SCHEMA_HEADER && message.table(SLOT.header);
  if (!schema) throw new Error('it is no schema');
  return refineFields(columns, schema.tables(SLOT.fields, columns.length));
}

function refineFields<Field extends TypedField>(fields: Field[], hints: FlatTable[]): Field[] {
  return fields.map((field, index) => ({ ...field, type: refine(field.type, hints[index]) }));
}

function refine(type: ColumnType, hint: FlatTable | undefined): ColumnType {
  if (!hint) return type;
  const details = (typeId: number): FlatTable | undefined =>
    hint.byte(SLOT.typeId) === typeId ? hint.table(SLOT.type) : undefined;
  switch (type.kind) {
    case 'timestamp': {
      const zone = details(TYPE.timestamp)?.text(SLOT.zone);
      if (zone && !/^[ -~]{1,100}$/.test(zone)) throw new Error('a time zone is no name');
      return type.utc && zone && zone !== 'UTC' ? { ...type, zone } : type;
    }
    case 'integer': {
      const duration = details(TYPE.duration);
      if (!duration) return type;
      const unit = ARROW_UNITS[duration.byte(SLOT.unit) ?? DEFAULT_DURATION_UNIT];
      if (!unit || type.bits !== 64) throw new Error('a duration does not fit its column');
      return { kind: 'duration', unit };
    }
    case 'list':
      return { ...type, element: refine(type.element, hint.tables(SLOT.children, 1)[0]) };
    case 'map': {
      const [key, value] = hint.tables(SLOT.children, 1)[0]?.tables(SLOT.children, 2) ?? [];
      return { ...type, key: refine(type.key, key), value: refine(type.value, value) };
    }
    case 'struct':
      return { ...type, fields: refineFields(type.fields, hint.tables(SLOT.children, type.fields.length)) };
    default:
      return type;
  }
}
