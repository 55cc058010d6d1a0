import type { Manifest } from '../output/manifest.ts';
import { resultFields } from '../output/result-columns.ts';
import type { Chunk, ColumnData } from '../parquet/index.ts';
import { columnTypeOf, type TypedField } from '../table/column-type.ts';
import { ownGetter } from '../table/own.ts';
import type { Cell, Row } from '../table/value-type.ts';

/** A column of an export, and where it is in the output. */
export interface ExportColumn extends TypedField {
  from: TypedField;
  /** The field of `from` that it holds. */
  field?: string;
  /** `from` is an error, which becomes one line of text. */
  isError?: true;
}

/** The input columns, and then each job's answer, status and error. An answer's fields are columns of their own. */
export function exportColumns({ columns, results }: Manifest): ExportColumn[] {
  const whole = (from: TypedField): ExportColumn => ({ name: from.name, type: from.type, from });
  const added = results.map((result) =>
    resultFields(result).map(({ name, type }) => ({ name, type: columnTypeOf(type) })),
  ) as [value: TypedField, status: TypedField, error: TypedField][];

  // Names are compared in lower case, since spreadsheets and query engines ignore case.
  const taken = new Set([...columns, ...added.flatMap(([, ...rest]) => rest)].map(({ name }) => name.toLowerCase()));
  const isTaken = (name: string): boolean => taken.has(name.toLowerCase());
  const claim = (wanted: string): string => {
    let name = wanted;
    for (let count = 2; isTaken(name); count++) name = `${wanted}_${count}`;
    taken.add(name.toLowerCase());
    return name;
  };
  const answerColumns = (from: TypedField): ExportColumn[] => {
    if (from.type.kind !== 'struct') return [{ ...whole(from), name: claim(from.name) }];
    const prefix = from.type.fields.some(({ name }) => isTaken(name)) ? `${from.name}_` : '';
    return from.type.fields.map(({ name, type }) => ({ name: claim(prefix + name), type, from, field: name }));
  };

  return [
    ...columns.map(whole),
    ...added.flatMap(([value, status, error]): ExportColumn[] => [
      ...answerColumns(value),
      whole(status),
      { name: error.name, type: { kind: 'text' }, from: error, isError: true },
    ]),
  ];
}

export async function cellsOf(piece: Chunk, columns: ExportColumn[]): Promise<Cell[][]> {
  const readers = columns.map(({ from, field, isError }): ((row: Row) => Cell) => {
    const get = ownGetter(field ?? '');
    return (row) => {
      const cell = row[from.name] ?? null;
      if (cell === null) return null;
      if (isError) return `${(cell as Row).kind}: ${(cell as Row).message}`;
      return field === undefined ? cell : ((get(cell) ?? null) as Cell);
    };
  });
  const rows = await piece.rows([...new Set(columns.map(({ from }) => from.name))]);
  return rows.map((row) => readers.map((read) => read(row)));
}

/** The column's values as Parquet stores them, so that none is changed on the way. */
export async function storedValuesOf(piece: Chunk, column: ExportColumn): Promise<ColumnData['values']> {
  if (column.isError) return (await cellsOf(piece, [column])).flat();
  const { values } = await piece.column(column.from);
  if (column.field === undefined) return values;
  const get = ownGetter(column.field);
  return values.map((value) => (value === null || value === undefined ? null : get(value)));
}
