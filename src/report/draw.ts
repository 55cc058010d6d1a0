// This file runs in the reader's browser.
import {
  BarController,
  BarElement,
  CategoryScale,
  Chart,
  type ChartConfiguration,
  Filler,
  Legend,
  LinearScale,
  LineController,
  LineElement,
  PointElement,
  Tooltip,
} from 'chart.js';
import { formatCount, formatDuration, formatNumber, formatShare } from '../format.ts';
import type { BarsSpec, ChartSpec, RateSpec, TrendSpec } from './chart.ts';

// The little of the DOM that is used. TypeScript's own DOM types would apply to the whole project, and clash with
// Node's.
interface PageElement {
  dataset: { chart: string };
  selectedIndex: number;
  closest(selector: string): PageElement;
  querySelector(selector: string): PageElement | null;
  addEventListener(type: string, listener: () => void): void;
}
declare const document: { querySelectorAll(selector: string): PageElement[] };

const BLUE = '#2f62d9';
const PALE_BLUE = 'rgba(47, 98, 217, 0.12)';
const RED = '#c9332b';
const GREY = '#5d6779';
const GRID = '#eceff4';
const TICK_SECONDS = [0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 30, 60, 120, 300, 600, 1200, 1800, 3600, 7200, 21600, 43200];

const compact = new Intl.NumberFormat('en', { notation: 'compact', maximumSignificantDigits: 3 }).format;
const across = { grid: { display: false }, ticks: { maxRotation: 0, autoSkipPadding: 18 } };
const legend = { position: 'bottom', labels: { boxWidth: 16, boxHeight: 0 } } as const;

function upward(format: (value: number) => string, beginAtZero = true): object {
  const ticks = { maxTicksLimit: 6, callback: format };
  return { beginAtZero, border: { display: false }, grid: { color: GRID, tickLength: 4 }, ticks };
}

function rateChart({ name, points, quota }: RateSpec): ChartConfiguration<'line'> {
  const end = points.at(-1)?.seconds ?? 0;
  const data = points.map(({ seconds, perMinute }) => ({ x: seconds, y: perMinute }));
  const used = { label: name, data, borderColor: BLUE, backgroundColor: PALE_BLUE, fill: true, order: 1 };
  const limit = { label: 'Quota', borderColor: RED, backgroundColor: 'transparent', borderDash: [5, 4] };
  const ticks = {
    ...across.ticks,
    includeBounds: false,
    maxTicksLimit: 8,
    stepSize: TICK_SECONDS.find((seconds) => end / seconds <= 5) ?? 86400,
    callback: (seconds: unknown) => (seconds ? formatDuration(Number(seconds)) : '0'),
  };
  return {
    type: 'line',
    data: { datasets: quota ? [used, { ...limit, data: data.map(({ x }) => ({ x, y: quota })) }] : [used] },
    options: {
      elements: { point: { radius: 0 } },
      scales: {
        x: { ...across, type: 'linear', min: 0, max: end, ticks },
        y: { ...upward(compact), suggestedMax: (quota ?? 0) * 1.1 },
      },
      plugins: {
        legend,
        tooltip: {
          callbacks: {
            title: ([item]) => `After ${formatDuration(item?.parsed.x ?? 0)}`,
            label: (item) => `${item.dataset.label}: ${formatCount(item.parsed.y ?? 0)} a minute`,
          },
        },
      },
    },
  };
}

function barsChart({ bars }: BarsSpec): ChartConfiguration<'bar'> {
  const shape = { backgroundColor: BLUE, borderRadius: 2, categoryPercentage: 1, maxBarThickness: 56 };
  return {
    type: 'bar',
    data: {
      labels: bars.map((bar) => bar.label),
      datasets: [{ ...shape, label: 'Rows', data: bars.map((bar) => bar.rows) }],
    },
    options: {
      scales: { x: across, y: upward((rows) => (Number.isInteger(rows) ? compact(rows) : '')) },
      plugins: {
        legend: { display: false },
        tooltip: { callbacks: { title: ([item]) => bars[item?.dataIndex ?? 0]?.range } },
      },
    },
  };
}

function trendChart({ runs, series }: TrendSpec, chosen: number): ChartConfiguration<'line'> {
  const { isShare = false, points = [] } = series[chosen] ?? {};
  const format = isShare ? formatShare : formatNumber;
  const colours = points.map((point) => (point.moved ? RED : BLUE));
  const edge = { borderWidth: 0, pointRadius: 0, pointHoverRadius: 0, backgroundColor: PALE_BLUE };
  const labels = points.map(({ run }) => (run === runs.length - 1 ? 'This run' : `${runs.length - 1 - run} ago`));
  // Counted from the end, so that this run always has its label.
  const tickAt = (at: unknown): string | undefined =>
    (labels.length - 1 - Number(at)) % Math.ceil(labels.length / 4) === 0 ? labels[Number(at)] : undefined;
  return {
    type: 'line',
    data: {
      labels,
      datasets: [
        {
          label: 'Run',
          data: points.map((point) => point.value),
          borderColor: BLUE,
          pointBackgroundColor: colours,
          pointBorderColor: colours,
          pointRadius: points.map((point) => (point.moved ? 5 : 2.5)),
          clip: false,
        },
        { ...edge, label: 'Band, top', data: points.map((point) => point.high ?? null), fill: '+1' },
        { ...edge, label: 'Band, bottom', data: points.map((point) => point.low ?? null) },
      ],
    },
    options: {
      layout: { padding: { top: 6, right: 6 } },
      scales: {
        x: { ...across, ticks: { maxRotation: 0, autoSkip: false, callback: tickAt } },
        y: upward(format, isShare),
      },
      plugins: {
        legend: { display: false },
        tooltip: {
          callbacks: {
            title([item]) {
              const run = runs[points[item?.dataIndex ?? 0]?.run ?? 0];
              return run && [run.id, new Date(run.endedAt).toLocaleString()];
            },
            label: (item) => `${item.dataset.label}: ${format(item.parsed.y ?? 0)}`,
          },
        },
      },
    },
  };
}

Chart.register(BarController, BarElement, CategoryScale, Filler, Legend, LinearScale);
Chart.register(LineController, LineElement, PointElement, Tooltip);
Chart.defaults.animation = false;
Chart.defaults.maintainAspectRatio = false;
Chart.defaults.color = GREY;
Chart.defaults.font.family = 'Inter, system-ui, sans-serif';
Chart.defaults.elements.line.borderWidth = 2;
Object.assign(Chart.defaults.interaction, { mode: 'index', intersect: false });

for (const canvas of document.querySelectorAll('canvas[data-chart]')) {
  const spec: ChartSpec = JSON.parse(canvas.dataset.chart);
  const target = canvas as unknown as ConstructorParameters<typeof Chart>[0];
  if (spec.type === 'rate') new Chart(target, rateChart(spec));
  if (spec.type === 'bars') new Chart(target, barsChart(spec));
  if (spec.type === 'trend') {
    let drawn = new Chart(target, trendChart(spec, 0));
    const menu = canvas.closest('.card').querySelector('select');
    menu?.addEventListener('change', () => {
      drawn.destroy();
      drawn = new Chart(target, trendChart(spec, menu.selectedIndex));
    });
  }
}
