import { type Cell, ExactNumber } from './value-type.ts';

/** A cell as it reads in a prompt: null is empty, and nested values are JSON. */
export function cellText(cell: Cell | undefined): string {
  if (typeof cell === 'string') return cell;
  if (cell === null || cell === undefined) return '';
  return typeof cell !== 'object' || cell instanceof ExactNumber ? String(cell) : cellJson(cell);
}

/** Like `JSON.stringify`, but long integers and decimals keep every digit. */
export function cellJson(cell: Cell | undefined): string {
  if (typeof cell === 'bigint' || cell instanceof ExactNumber) return String(cell);
  if (cell === null || typeof cell !== 'object') return JSON.stringify(cell ?? null);
  if (Array.isArray(cell)) return `[${cell.map(cellJson).join(',')}]`;
  const members = Object.entries(cell).map(([key, value]) => `${JSON.stringify(key)}:${cellJson(value)}`);
  return `{${members.join(',')}}`;
}

/** A row as a line of JSON Lines, without its line end. */
export function jsonLine(names: string[], cells: (Cell | undefined)[]): string {
  // JSON has no NaN or Infinity, and null would hide them.
  const json = (cell?: Cell): string =>
    cellJson(typeof cell === 'number' && !Number.isFinite(cell) ? String(cell) : cell);
  return `{${names.map((name, index) => `${JSON.stringify(name)}:${json(cells[index])}`).join(',')}}`;
}
