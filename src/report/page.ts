import { createHash } from 'node:crypto';
import type { Drift, Trend } from '../drift/drift.ts';
import { formatCount, formatDollars, formatDuration, formatShare } from '../format.ts';
import type { Summary } from '../output/summary.ts';
import type { SampledRow } from '../stats/sample.ts';
import type { Stats } from '../stats/stats.ts';
import { distillSection } from './distill.ts';
import { Html, html } from './html.ts';
import { resultsSection } from './results.ts';
import { errorsSection, sampleSection } from './rows.ts';
import { reportScript } from './script.ts';
import { speedSection } from './speed.ts';
import { STYLE } from './style.ts';

const OPEN_DRIFTS = 5;

interface Report {
  summary: Summary;
  stats: Stats;
  sample: SampledRow[];
  trends: Trend[];
  drift: Drift[];
}

/** One page that needs no other file. Its policy lets only its own script run, and lets nothing be loaded. */
export async function renderReport({ summary, stats, sample, trends, drift }: Report): Promise<string> {
  const script = await reportScript();
  const scriptHash = createHash('sha256').update(script).digest('base64');
  const policy = `default-src 'none'; style-src 'unsafe-inline'; img-src data:; script-src 'sha256-${scriptHash}'`;
  return html`<!doctype html>
<html lang="en">
<head>
  <meta charset="utf-8">
  <meta name="viewport" content="width=device-width, initial-scale=1">
  <meta http-equiv="Content-Security-Policy" content="${policy}">
  <link rel="icon" href="data:,">
  <title>${summary.job} · rowcall report</title>
  <style>${new Html(STYLE)}</style>
</head>
<body>
  <main>
    ${header(summary)}
    ${notices(summary, drift)}
    ${rowCounts(summary)}
    ${summary.distill && distillSection(summary.distill)}
    ${speedSection(stats.timing, summary.rates)}
    ${resultsSection(stats.fields, trends)}
    ${errorsSection(stats.errors, trends)}
    ${sampleSection(sample, summary.ok + summary.error)}
  </main>
  <script>${new Html(script)}</script>
</body>
</html>
`.markup;
}

function header({ job, status, model, prompt_version, run, started_at }: Summary): Html {
  const tone = { finished: 'good', paused: 'warn', interrupted: 'warn', failed: 'bad' }[status];
  const started = `${started_at.slice(0, 10)} ${started_at.slice(11, 16)} UTC`;
  const facts = Object.entries({ Model: model, 'Prompt version': prompt_version, Run: run, Started: started });
  return html`<header>
    <p class="brand">rowcall report</p>
    <h1>${job} <span class="pill ${tone}">${status}</span></h1>
    <p class="facts">${facts.map(([name, value]) => value && html`<span>${name} <b>${value}</b></span>`)}</p>
  </header>`;
}

function notices({ cause, status, notes }: Summary, drift: Drift[]): Html {
  const moves = drift.map(({ message }) => html`<p>${message}</p>`);
  const rest = moves.slice(OPEN_DRIFTS);
  const more = rest.length > 0 && html`<details><summary>${rest.length} more</summary>${rest}</details>`;
  return html`
    ${cause && html`<aside class="${status === 'failed' ? 'bad' : 'warn'}"><b>Stopped</b><div>${cause}</div></aside>`}
    ${drift.length > 0 && html`<aside class="bad"><b>Drift</b><div>${moves.slice(0, OPEN_DRIFTS)}${more}</div></aside>`}
    ${notes.map((note) => html`<aside><b>Note</b><div>${note}</div></aside>`)}`;
}

function rowCounts(summary: Summary): Html {
  const { rows, ok, error, skipped, pending, cached, calls, input_tokens, output_tokens, cost_usd } = summary;
  const answered = ok + error;
  const seconds = Math.max(1, Date.parse(summary.ended_at) - Date.parse(summary.started_at)) / 1000;
  const parts = Object.entries({ ok, error, skipped, pending }).filter(([, count]) => count > 0);
  const tile = (name: string, value: string, detail: string): Html =>
    html`<div><h3>${name}</h3><strong>${value}</strong><p class="quiet">${detail}</p></div>`;
  return html`<section id="outcome" class="card">
    <div class="tiles">
      ${tile('Rows', formatCount(rows), `${formatShare(error / (answered || 1))} errors`)}
      ${
        cost_usd === null
          ? tile('Cost', 'Unknown', 'the job has no price')
          : tile(
              'Cost',
              formatDollars(cost_usd),
              `${formatDollars((1000 * cost_usd) / (answered || 1))} per 1,000 rows`,
            )
      }
      ${tile('Calls', formatCount(calls), `${formatCount(cached)} rows from cache`)}
      ${tile('Tokens', formatCount(input_tokens + output_tokens), `${formatCount(output_tokens)} of them output`)}
      ${tile('Duration', formatDuration(seconds), `${formatCount((60 * answered) / seconds)} rows a minute`)}
    </div>
    <div class="stack">${parts.map(([name, count]) => html`<i class="${name}" style="flex:${count}"></i>`)}</div>
    <p>${parts.map(([name, count]) => html`<span class="key"><i class="${name}"></i>${formatCount(count)} ${name}</span>`)}</p>
  </section>`;
}
