import type { Trend } from '../drift/drift.ts';
import { formatCount } from '../format.ts';
import { clip, type SampledRow } from '../stats/sample.ts';
import type { Stats } from '../stats/stats.ts';
import { card, type Html, html, section } from './html.ts';
import { shareBars, trendCard } from './results.ts';

const OPEN_ROWS = 10;

export function errorsSection(errors: Stats['errors'], trends: Trend[]): Html {
  const total = errors.reduce((sum, error) => sum + error.rows, 0);
  const kinds = errors.toSorted((a, b) => b.rows - a.rows);
  const counts = kinds.map(({ kind, rows }): [string, number] => [kind, rows]);
  const overview =
    total > 0
      ? card('By kind', `Share of ${formatCount(total)} error rows`, shareBars(counts, total))
      : card('By kind', 'No row failed.', null);
  const examples = kinds.map(
    ({ kind, examples }, at) => html`<details class="card" ${at === 0 && 'open'}>
      <summary>Examples of <code>${kind}</code></summary>${rowTable(examples.map(({ item }) => item))}
    </details>`,
  );
  const trend = trendCard(trends.filter(({ field }) => field === null));
  return section('errors', 'Errors', html`<div class="cards">${overview}${trend}</div>${examples}`);
}

export function sampleSection(sample: SampledRow[], rows: number): Html {
  const rest = sample.slice(OPEN_ROWS);
  return section(
    'sample',
    'Review sample',
    html`<div class="card">
      <p class="quiet">${formatCount(sample.length)} of ${formatCount(rows)} rows, drawn by source and row number.</p>
      ${sample.length > 0 && rowTable(sample.slice(0, OPEN_ROWS))}
      ${rest.length > 0 && html`<details><summary>${formatCount(rest.length)} more rows</summary>${rowTable(rest)}</details>`}
    </div>`,
  );
}

function rowTable(rows: SampledRow[]): Html {
  const lines = rows.map(
    (row) => html`<tr>
      <td><b>${formatCount(row.row)}</b> <small title="${row.source}">${row.source.split(/[\\/]/).at(-1)}</small></td>
      <td>${members(row.input)}</td>
      <td>${row.error ? failure(row.error) : members(row.output)}
        <small>${[row.model, row.prompt_version].filter(Boolean).join(' · ')}</small></td>
    </tr>`,
  );
  return html`<table><thead><tr><th>Row</th><th>Input</th><th>Output</th></tr></thead><tbody>${lines}</tbody></table>`;
}

function failure({ kind, message, http_status, raw }: NonNullable<SampledRow['error']>): Html {
  return html`<p><span class="pill bad">${kind}${http_status !== null && http_status !== 200 && ` ${http_status}`}</span>
    <span class="text">${message}</span></p>${raw && html`<pre>${clip(raw, 400)}</pre>`}`;
}

function members(value: unknown): Html {
  const text = (item: unknown): string => (typeof item === 'string' ? item : JSON.stringify(item));
  if (typeof value !== 'object' || value === null || Array.isArray(value)) {
    return html`<p class="text" dir="auto">${text(value)}</p>`;
  }
  const pairs = Object.entries(value).map(
    ([name, item]) => html`<dt>${name}</dt><dd class="text" dir="auto">${text(item)}</dd>`,
  );
  return html`<dl>${pairs}</dl>`;
}
