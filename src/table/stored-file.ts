import type { TypedField } from './column-type.ts';

export interface ByteSource {
  size: number;
  /** `end` is never past `size`. */
  read(start: number, end: number): Promise<Uint8Array>;
}

export function bytesSource(bytes: Uint8Array): ByteSource {
  return { size: bytes.length, read: async (start, end) => bytes.subarray(start, end) };
}

/** A column of a Parquet or Avro file, or a field inside one. */
export interface StoredField extends TypedField {
  /** The id by which a table knows the field, whatever it is called now. */
  id?: number;
  /** A struct's fields, a list's element, or a map's entry, whose own children are the key and the value. */
  children: StoredField[];
}

/** A file that states its columns' types. */
export interface StoredFile<Field extends StoredField = StoredField> {
  columns: Field[];
  /** The names of the columns that have an annotation which is newer than rowcall. */
  ofUnknownType?: string[];
  /** Yields the stored values of `columns`, an array for each, a few rows at a time from row `start` on. */
  read(columns: Field[], start?: number): AsyncGenerator<unknown[][]>;
}
