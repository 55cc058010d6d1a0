import { type Html, html } from './html.ts';

/** What the page hands to `draw.ts`, as JSON in an attribute of the canvas. */
export type ChartSpec = RateSpec | BarsSpec | TrendSpec;

export interface RateSpec {
  type: 'rate';
  name: string;
  points: { seconds: number; perMinute: number }[];
  quota?: number;
}

export interface BarsSpec {
  type: 'bars';
  bars: { label: string; range: string; rows: number }[];
}

export interface TrendSpec {
  type: 'trend';
  /** Each run's name and time. */
  runs: { id: string; endedAt: string }[];
  /** The first is drawn until the reader chooses another. */
  series: {
    isShare: boolean;
    points: { run: number; value: number; low?: number; high?: number; moved?: boolean }[];
  }[];
}

export function chart(description: string, spec: ChartSpec): Html {
  return html`<div class="chart"><canvas role="img" aria-label="${description}" data-chart="${JSON.stringify(spec)}"></canvas></div>`;
}
