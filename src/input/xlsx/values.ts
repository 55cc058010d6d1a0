import type { Cell } from '../../table/value-type.ts';
import { type CellType, typeOfCell } from '../rows/cell-type.ts';

export interface TypedCell {
  cell: Cell;
  type: CellType;
}

/** A sheet stores dates and times as numbers of days, and only their format tells them apart. */
export type NumberStyle = 'plain' | 'date' | 'time' | 'duration' | { digits: number };

const DAY_MS = 86_400_000;
const FIRST_DAY_AFTER_9999 = 2_958_466;

/** Formats that a workbook may use without spelling them out. Those from 27 on are East Asian and Thai. */
const BUILT_IN: [NumberStyle, number[]][] = [
  ['date', [14, 15, 16, 17, 22, 27, 28, 29, 30, 31, 36, 50, 51, 52, 53, 54, 57, 58, 71, 72, 73, 74, 77, 81]],
  ['time', [18, 19, 20, 21, 32, 33, 34, 35, 45, 47, 55, 56, 75, 76, 78, 80]],
  ['duration', [46, 79]],
];

export function numberStyle(id: number, code: string | undefined): NumberStyle {
  if (code === undefined) return BUILT_IN.find(([, ids]) => ids.includes(id))?.[0] ?? 'plain';
  if (/^0{2,}$/.test(code)) return { digits: code.length };
  if (/\[(h+|m+|s+)\]/i.test(code)) return 'duration';
  const symbols = code.replace(/"[^"]*"|[\\_*].|\[[^\]]*\]|general|am\/pm/gi, '').toLowerCase();
  if (/[dy]/.test(symbols)) return 'date';
  if (/[hs]/.test(symbols)) return 'time';
  return symbols.includes('m') ? 'date' : 'plain';
}

export function typed(cell: Cell): TypedCell {
  return { cell, type: typeOfCell(cell) };
}

export function numberCell(stored: string, style: NumberStyle, from1904: boolean): TypedCell {
  const value = Number(stored);
  if (Number.isNaN(value)) return typed(stored);
  if (style === 'plain' || value < 0 || value >= FIRST_DAY_AFTER_9999) {
    return typed(Number.isSafeInteger(value) || !/^-?\d{1,100}$/.test(stored) ? value : BigInt(stored));
  }
  if (typeof style === 'object') {
    // A postal code is a number that is shown with its leading zeros.
    return typed(Number.isInteger(value) ? String(value).padStart(style.digits, '0') : value);
  }
  const ms = Math.round(value * DAY_MS);
  if (style === 'duration' || (value < 1 && (style === 'time' || !from1904))) {
    const hours = String(Math.floor(ms / 3_600_000)).padStart(2, '0');
    return typed(hours + new Date(ms).toISOString().slice(13, -1).replace('.000', ''));
  }
  // Day 60 is 29 February 1900, which only spreadsheets have.
  const dayZero = from1904 ? Date.UTC(1904, 0, 1) : Date.UTC(1899, 11, value < 60 ? 31 : 30);
  return dateCell(new Date(dayZero + ms).toISOString());
}

export function dateCell(iso: string): TypedCell {
  const [, date, time = '00:00:00'] = /^(\d{4}-\d\d-\d\d)(?:T(\d\d:\d\d:\d\d(?:\.\d{3})?)\d*Z?)?$/.exec(iso) ?? [];
  if (!date) return typed(iso);
  const clock = time.replace('.000', '');
  return clock === '00:00:00' ? { cell: date, type: 'date' } : { cell: `${date}T${clock}`, type: 'datetime' };
}
