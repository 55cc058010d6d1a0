import type { Trend } from '../drift/drift.ts';
import { formatCount, formatNumber, formatShare } from '../format.ts';
import type { FieldStats } from '../stats/distribution.ts';
import { widthAt } from '../stats/histogram.ts';
import { deviationOf, type NumberStats } from '../stats/numbers.ts';
import { chart } from './chart.ts';
import { card, type Html, html, section } from './html.ts';

const OPEN_SHARES = 8;
const MAX_SERIES = 24;
const UNITS = { number: '', length: ' characters', items: ' items' };

export function resultsSection(fields: FieldStats[], trends: Trend[]): Html {
  const answered = fields.filter((field) => field.answers > 0);
  if (answered.length === 0) return section('results', 'Results', html`<p class="card quiet">No row was answered.</p>`);
  const cards = answered.map((field) => [
    field.kind === 'shares'
      ? card(field.name, `Share of ${formatCount(field.answers)} answers`, shareBars(field.counts, field.answers))
      : numbersCard(field.name, field.numbers, UNITS[field.kind], field.answers),
    trendCard(trends.filter((trend) => trend.field === field.name)),
  ]);
  // With trends, each field has a line of its own: this run on the left, all runs on the right.
  const body = trends.some(isDrawable)
    ? cards.map((pair) => html`<div class="cards">${pair}</div>`)
    : html`<p class="quiet">Trends appear once this output has two finished runs of the job, of 20 rows or more.</p>
        <div class="cards">${cards}</div>`;
  return section('results', 'Results', body);
}

export function shareBars(counts: [string, number][], total: number): Html {
  const rows = counts
    .toSorted((a, b) => b[1] - a[1])
    .map(
      ([value, count]) => html`<li><span>${value}</span>
        <span class="bar"><i style="width:${(100 * count) / total}%"></i></span>
        <b>${formatShare(count / total)}</b><small>${formatCount(count)}</small></li>`,
    );
  const rest = rows.slice(OPEN_SHARES);
  return html`<ul class="shares ${rows.length <= 3 && 'few'}">${rows.slice(0, OPEN_SHARES)}</ul>${
    rest.length > 0 && html`<details><summary>${rest.length} more</summary><ul class="shares">${rest}</ul></details>`
  }`;
}

function numbersCard(name: string, numbers: NumberStats, unit: string, answers: number): Html {
  const { count, mean, min, max, histogram } = numbers;
  if (count === 0) return card(name, 'Null in every answer', null);
  const facts = [
    `Mean ${formatNumber(mean)}${unit}`,
    `σ ${formatNumber(deviationOf(numbers))}`,
    `${formatNumber(min)} to ${formatNumber(max)}`,
    ...(count < answers ? [`${formatShare(1 - count / answers)} null`] : []),
  ];
  return card(name, facts.join(' · '), chart(`Rows by ${name}`, { type: 'bars', bars: barsOf(histogram) }));
}

function barsOf({ level, bins }: NumberStats['histogram']): { label: string; range: string; rows: number }[] {
  const edge = (bin: number): string => String(Number((bin * widthAt(level)).toPrecision(12)));
  const rows = new Map(bins.map(([bin, count]) => [bin, count]));
  const first = bins[0]?.[0] ?? 0;
  return Array.from({ length: (bins.at(-1)?.[0] ?? 0) - first + 1 }, (_, at) => first + at).map((bin) => ({
    label: edge(bin),
    range: `From ${edge(bin)} to under ${edge(bin + 1)}`,
    rows: rows.get(bin) ?? 0,
  }));
}

/** One chart for the measures of one field, with those that moved first and then the largest. */
export function trendCard(trends: Trend[]): Html | undefined {
  const weight = ({ points, isShare }: Trend): number =>
    (points.at(-1)?.band?.moved ? 4 : 0) + (isShare ? (points.at(-1)?.value ?? 0) : 2);
  const shown = trends
    .filter((trend) => isDrawable(trend) && (trend.field === null || trend.points.some((point) => point.value !== 0)))
    .sort((a, b) => weight(b) - weight(a))
    .slice(0, MAX_SERIES);
  const [first] = shown;
  if (!first) return undefined;

  const runs = [...new Set(shown.flatMap((trend) => trend.points.map((point) => point.run)))].sort(
    (a, b) => Date.parse(a.ended_at) - Date.parse(b.ended_at),
  );
  const series = shown.map(({ isShare, points }) => ({
    isShare,
    points: points.map(({ run, value, band }) => ({ run: runs.indexOf(run), value, ...band })),
  }));
  const spec = { type: 'trend', runs: runs.map((run) => ({ id: run.run, endedAt: run.ended_at })), series } as const;
  const subject = first.field ?? 'Error rate';
  const measure =
    shown.length > 1
      ? html`<select aria-label="Measure">${shown.map((trend) => html`<option>${trend.measure}</option>`)}</select>`
      : first.field !== null && first.measure;
  return html`<article class="card">
    <h3>${subject} across runs ${first.points.at(-1)?.band?.moved && html`<span class="pill bad">drift</span>`}</h3>
    <p class="quiet measure">${measure} <span class="key"><i></i>2σ band</span></p>
    ${chart(`${subject} across runs, with the 2σ band`, spec)}
  </article>`;
}

function isDrawable(trend: Trend): boolean {
  return trend.points.length > 1;
}
