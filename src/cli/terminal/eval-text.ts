import stringWidth from 'string-width';
import type { Evaluation } from '../../eval/evaluate.ts';
import type { Accuracy, FieldScore, WrongRow } from '../../eval/score.ts';
import { formatCount, formatShare } from '../../format.ts';
import { clip } from '../../stats/sample.ts';
import { nameOf } from '../../stores/uri.ts';
import { printable } from './terminal.ts';
import { describeCalls, describeCost } from './wording.ts';

const MAX_CLASSES = 100;
const MAX_WRONG_ROWS = 20;
const LABEL_CHARACTERS = 50;
const INPUT_CHARACTERS = 160;

export function describeEvaluation(evaluation: Evaluation): string {
  const { fields, wrong, error, skipped, cost_usd } = evaluation;
  // The verdict comes last, where a long report leaves it on the screen.
  const verdict = [
    `Accuracy  ${describeAccuracy(evaluation)}`,
    `Errors    ${formatCount(error)}, counted as wrong`,
    ...(skipped > 0 ? [`Skipped   ${formatCount(skipped)}, without a label or by the job`] : []),
    `Calls     ${describeCalls(evaluation)}`,
    `Cost      ${describeCost(cost_usd)}`,
  ];
  return [...Object.entries(fields).flatMap(fieldBlocks), wrongLines(wrong), verdict]
    .filter((lines) => lines.length > 0)
    .map((lines) => lines.map(printable).join('\n'))
    .join('\n\n');
}

function describeAccuracy({ accuracy, correct, rows, interval }: Accuracy): string {
  const counts = `${formatCount(correct)} of ${formatCount(rows)}`;
  return `${formatShare(accuracy)} (${counts}; 95% confidence interval ${interval.map(formatShare).join(' to ')})`;
}

function fieldBlocks([name, score]: [string, FieldScore]): string[][] {
  const classes = score.classes.map(({ label, rows, precision, recall }) => [
    label,
    formatCount(rows),
    precision === null ? '-' : formatShare(precision),
    formatShare(recall),
  ]);
  const confusions = score.confusions.map(({ expected, actual, rows }) => [expected, actual, formatCount(rows)]);
  return [
    [
      `${name}: ${describeAccuracy(score)}`,
      ...columns([['Class', 'Rows', 'Precision', 'Recall'], ...classes.slice(0, MAX_CLASSES)], 1),
      ...more(classes.length - MAX_CLASSES),
    ],
    confusions.length > 0
      ? [`${name}: commonest confusions`, ...columns([['Expected', 'Answered', 'Rows'], ...confusions], 2)]
      : [],
  ];
}

function wrongLines(wrong: WrongRow[]): string[] {
  const lines = wrong.slice(0, MAX_WRONG_ROWS).flatMap(({ source, row, input, mistakes, error }) => [
    `  ${nameOf(source)}, row ${row}: ${clip(Object.values(input).join(' | '), INPUT_CHARACTERS)}`,
    ...mistakes.map(({ field, expected, actual }) => {
      const answer = actual ?? `an error (${error?.kind}: ${error?.message})`;
      return `    ${field}: expected ${clip(expected, LABEL_CHARACTERS)}, got ${clip(answer, INPUT_CHARACTERS)}`;
    }),
  ]);
  return wrong.length > 0 ? ['Wrong rows', ...lines, ...more(wrong.length - MAX_WRONG_ROWS)] : [];
}

function more(count: number): string[] {
  return count > 0 ? [`  … and ${formatCount(count)} more, which --json lists`] : [];
}

/** The first `textColumns` are aligned to the left, and the figures after them to the right. */
function columns(rows: string[][], textColumns: number): string[] {
  const cells = rows.map((row) => row.map((cell) => printable(clip(cell, LABEL_CHARACTERS))));
  const widths = (cells[0] ?? []).map((_, at) => Math.max(...cells.map((row) => stringWidth(row[at] ?? ''))));
  const pad = (cell: string, at: number): string => {
    const space = ' '.repeat((widths[at] ?? 0) - stringWidth(cell));
    return at < textColumns ? cell + space : space + cell;
  };
  return cells.map((row) => `  ${row.map(pad).join('  ')}`);
}
