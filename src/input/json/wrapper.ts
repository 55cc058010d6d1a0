import type { Cell, Row } from '../../table/value-type.ts';
import { namesAll } from '../rows/header.ts';
import { excerpt } from '../rows/reader.ts';

const IF_ONE_ROW = 'If it is one row, set input.format to jsonl.';

/** Why a file's only object looks like a whole table, and the remedy. Undefined if it looks like a row. */
export function tableInOneObject(object: Row, referenced: string[]): string | undefined {
  const byRowNumber = (cell: Cell | undefined): boolean => {
    const keys = isObject(cell) ? Object.keys(cell) : [];
    return keys.length > 0 && keys.every((key) => /^\d+$/.test(key));
  };
  const values = Object.values(object);
  if (values.length > 0 && values.every(byRowNumber)) {
    return `it holds one object of columns, as pandas writes by default. Save it with orient="records". ${IF_ONE_ROW}`;
  }

  if (namesAll(Object.keys(object), referenced)) return undefined;
  const [wrapper] =
    Object.entries(object).find(
      ([, cell]) => Array.isArray(cell) && isObject(cell[0]) && namesAll(Object.keys(cell[0]), referenced),
    ) ?? [];
  return wrapper && `its rows are inside the key ${excerpt(wrapper)}. Save only that array. ${IF_ONE_ROW}`;
}

function isObject(cell: Cell | undefined): cell is Row {
  return typeof cell === 'object' && cell !== null && !Array.isArray(cell);
}
