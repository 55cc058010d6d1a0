import { formatCount, formatDuration, formatShare } from '../format.ts';
import { type Histogram, widthAt } from '../stats/histogram.ts';
import { latencyAt, latencyPercentile, type Timing } from '../stats/timing.ts';
import type { Rates } from '../tasks/task.ts';
import { chart, type RateSpec } from './chart.ts';
import { card, type Html, html, section } from './html.ts';

const MAX_POINTS = 60;
/** Each point of the chart covers at least this many requests. With fewer, the line would show mostly noise. */
const REQUESTS_PER_POINT = 50;
const MAX_BARS = 36;

interface Moment {
  /** Counted in bins from the run's first call, without its pauses. */
  at: number;
  requests: number;
  input: number;
  output: number;
}

export function speedSection(timing: Timing, rates: Rates = {}): Html {
  const moments = withoutPauses(timing.throughput);
  if (moments.length === 0) return section('speed', 'Speed', html`<p class="card quiet">This run made no calls.</p>`);

  const binSeconds = widthAt(timing.throughput.level) / 1000;
  const rate = (name: string, quota: number | undefined, amount: (moment: Moment) => number): Html =>
    rateCard({ type: 'rate', name, quota, points: pointsOf(moments, binSeconds, amount) });
  const hasTokens = moments.some((moment) => moment.input + moment.output > 0);
  const splitsTokens = Boolean(rates.inputTpm || rates.outputTpm) && !rates.tpm;
  const cards = [
    rate('Requests', rates.rpm, (moment) => moment.requests),
    hasTokens && !splitsTokens && rate('Tokens', rates.tpm, (moment) => moment.input + moment.output),
    Boolean(rates.inputTpm) && rate('Input tokens', rates.inputTpm, (moment) => moment.input),
    Boolean(rates.outputTpm) && rate('Output tokens', rates.outputTpm, (moment) => moment.output),
    timing.latency.bins.length > 0 && latencyCard(timing),
  ];
  return section('speed', 'Speed', html`<div class="cards narrow">${cards}</div>`);
}

function rateCard(spec: RateSpec): Html {
  const { name, quota, points } = spec;
  const typical = points.map((point) => point.perMinute).sort((a, b) => a - b)[points.length >> 1] ?? 0;
  const use = quota ? `${formatShare(typical / quota)} of the quota` : 'no quota known';
  const title = `${name} per minute`;
  return card(title, `Typically ${formatCount(typical)} · ${use}`, chart(`${title} over the run`, spec));
}

/** Closes gaps that are far longer than usual. They lie between a pause and its resume, and would fill the chart. */
function withoutPauses({ level, bins }: Histogram): Moment[] {
  const gaps = bins.map(([index], at) => index - (bins[at - 1]?.[0] ?? index));
  const usual = gaps.toSorted((a, b) => a - b)[gaps.length >> 1] ?? 1;
  const pause = Math.max(usual * 50, 120_000 / widthAt(level));
  let at = 0;
  return bins.map(([, requests = 0, input = 0, output = 0], position) => {
    const gap = gaps[position] ?? 0;
    at += gap > pause ? 1 : gap;
    return { at, requests, input, output };
  });
}

function pointsOf(moments: Moment[], binSeconds: number, amount: (moment: Moment) => number): RateSpec['points'] {
  const bins = (moments.at(-1)?.at ?? 0) + 1;
  const requests = moments.reduce((sum, moment) => sum + moment.requests, 0);
  const binsPerPoint = Math.ceil(bins / Math.min(MAX_POINTS, Math.max(4, requests / REQUESTS_PER_POINT)));
  const sums = Array.from({ length: Math.round(bins / binsPerPoint) }, () => 0);
  const last = sums.length - 1;
  for (const moment of moments) {
    const point = Math.min(last, Math.floor(moment.at / binsPerPoint));
    sums[point] = (sums[point] ?? 0) + amount(moment);
  }
  const points = sums.map((sum, point) => {
    const [start, end] = [point * binsPerPoint, point === last ? bins : (point + 1) * binsPerPoint];
    return { seconds: end * binSeconds, perMinute: Math.round((sum * 60) / ((end - start) * binSeconds)) };
  });
  return [{ seconds: 0, perMinute: points[0]?.perMinute ?? 0 }, ...points];
}

function latencyCard(timing: Timing): Html {
  const { bins } = timing.latency;
  const first = bins[0]?.[0] ?? 0;
  const span = (bins.at(-1)?.[0] ?? 0) - first + 1;
  const binsPerBar = Math.ceil(span / MAX_BARS);
  const edge = (bar: number): string => formatDuration(latencyAt(first + bar * binsPerBar) / 1000);
  const bars = Array.from({ length: Math.ceil(span / binsPerBar) }, (_, bar) => ({
    label: edge(bar),
    range: `${edge(bar)} to ${edge(bar + 1)}`,
    rows: bins.reduce((sum, [bin, rows = 0]) => sum + (Math.floor((bin - first) / binsPerBar) === bar ? rows : 0), 0),
  }));
  const [p50, p95, p99] = [0.5, 0.95, 0.99].map((share) =>
    formatDuration((latencyPercentile(timing, share) ?? 0) / 1000),
  );
  return card('Latency', `Median ${p50} · p95 ${p95} · p99 ${p99}`, chart('Rows by latency', { type: 'bars', bars }));
}
