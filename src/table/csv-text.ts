import Papa from 'papaparse';

/** Text that a spreadsheet would run as a formula. A plain number such as -5 does not match. */
export const FORMULA = /^(?![+-]\d+(?:[.,]\d+)?(?:e[+-]?\d+)?$)(?:\s*[=+\-@＝＋－＠]|[\t\r])/i;

/** Lines of CSV that are safe to open in a spreadsheet: what would be a formula gets an apostrophe in front. */
export function csvText(rows: string[][]): string {
  if (rows.length === 0) return '';
  // Spreadsheets in some locales split at semicolons or tabs, which would let a formula start inside a cell.
  const quotes = (text: string): boolean => /[;\t]/.test(text) || (text === '' && rows[0]?.length === 1);
  return `${Papa.unparse(rows, { newline: '\n', escapeFormulae: FORMULA, quotes })}\n`;
}
