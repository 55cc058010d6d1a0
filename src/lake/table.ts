// What Delta and Iceberg have in common: a log says which files hold a table's rows, and how to read each.
import type { TypedField } from '../table/column-type.ts';

/** One version of a table. */
export interface TableVersion {
  /** The table's folder. */
  root: string;
  logFolder: string;
  /** The file of the log that describes this version. */
  logFile: string;
  /** The files of the log that a copy of this version needs. Default: all in `logFolder`. */
  logFiles?: string[];
  fields: TableField[];
  /** Whether a column can be renamed or widened, which changes how a file reads although its bytes stay. */
  evolves: boolean;
  files: DataFile[];
}

/** A column of a table, or a field inside one, and how to find it in a data file. */
export interface TableField extends TypedField {
  /** Decides where the file has ids too. */
  id?: number;
  /** What it is called in a file without ids. */
  storedNames: string[];
  /** A name that stays when the column is renamed. */
  lastingName: string;
  /** Its stored value in the files that lack it. Default: null. */
  fallback?: unknown;
  /** As in `StoredField`. */
  children: TableField[];
}

export interface DataFile {
  uri: string;
  format: 'Parquet' | 'Avro';
  /** The values of Delta's partition columns as text, by column name. */
  partition?: Record<string, string | null>;
  /** With the deleted rows, if the log says. */
  rowCount?: number;
  /** The table's fields and then those of `deletes`, with the fallbacks that this file's partition gives them. */
  fields(): TableField[];
  deletes?: Deletes;
}

/** The rows of a data file that the table has deleted without rewriting the file. */
export interface Deletes {
  /** Changes whenever the deleted rows may have. */
  id: string;
  /** The files that say which rows they are. */
  uris: string[];
  /** The columns whose values decide, which the table may have dropped since. */
  fields: TableField[];
  load(): Promise<IsDeleted>;
}

/** `position` counts the file's rows from 0. The row's values of `Deletes.fields` are at `index` in `columns`. */
export type IsDeleted = (position: number, columns: unknown[][], index: number) => boolean;

/** A scalar has no parts, a list has one, and a map has two. */
export function partsOf(...parts: Pick<TableField, 'type' | 'children'>[]): TableField[] {
  const unnamed = { storedNames: [], lastingName: '' };
  const [first, value] = parts;
  if (!first || !value) return parts.map((part) => ({ ...unnamed, ...part, name: 'element' }));
  const children = [
    { ...unnamed, ...first, name: 'key' },
    { ...unnamed, ...value, name: 'value' },
  ];
  return [{ ...unnamed, name: 'entry', type: structOf(children), children }];
}

export function structOf(fields: TypedField[]): TableField['type'] {
  return { kind: 'struct', fields: fields.map(({ name, type }) => ({ name, type })) };
}

/** A variant that is not shredded into typed columns. */
export const VARIANT: TableField['type'] = {
  kind: 'variant',
  fields: [
    { name: 'metadata', type: { kind: 'binary', required: true } },
    { name: 'value', type: { kind: 'binary', required: true } },
  ],
};
