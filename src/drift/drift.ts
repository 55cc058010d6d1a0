import { formatNumber, formatShare } from '../format.ts';
import type { Distribution } from '../stats/distribution.ts';
import { type Band, bandsOf, type RunMeasure } from './band.ts';

/** What later runs are compared with. */
export interface RunRecord {
  run: string;
  job: string;
  ended_at: string;
  /** Ok and error rows. */
  rows: number;
  error_rate: number;
  fields: Record<string, Distribution>;
}

/** Fewer rows say too little about a share or a mean. */
const MIN_ROWS = 20;

/** A measure of this run that lies outside what the job's earlier runs led one to expect. */
export interface Drift {
  /** Null for the error rate. */
  field: string | null;
  /** Such as `error rate`, `share of topic = billing` or `mean of score`. */
  measure: string;
  value: number;
  /** The earlier runs' average. */
  usual: number;
  /** The band that `value` left. */
  low: number;
  high: number;
  message: string;
}

/** One measure of the latest run, over all the runs that have it. */
export interface Trend {
  field: string | null;
  measure: string;
  isShare: boolean;
  points: { run: RunRecord; value: number; band: Band | undefined }[];
}

interface Measure extends RunMeasure {
  field: string | null;
}

/** `runs` are oldest first, and end with the run to judge. */
export function trendsOf(runs: RunRecord[]): Trend[] {
  const fields = runs.flatMap((run) => Object.entries(run.fields));
  // A value that a run never met has a share of 0 in it.
  const values = new Map(fields.map(([name]) => [name, new Set<string>()]));
  for (const [name, field] of fields) {
    if (field.kind === 'shares') for (const value of Object.keys(field.shares)) values.get(name)?.add(value);
  }
  const measured = runs.map((run) => ({ run, measures: measuresOf(run, values) }));
  const latest = [...(measured.at(-1)?.measures ?? [])];

  return latest.map(([measure, { field, sd }]) => {
    const readings = measured.flatMap(({ run, measures }) => {
      const reading = measures.get(measure);
      return reading ? [{ ...reading, run }] : [];
    });
    const inField = latest.filter(([, other]) => other.field === field && other.sd === sd).length;
    const bands = bandsOf(readings, { inField, inRun: latest.length });
    const points = readings.map(({ run, value }, at) => ({ run, value, band: bands[at] }));
    return { field, measure, isShare: sd === undefined, points };
  });
}

/** The measures whose latest point left its band, furthest first. */
export function driftOf(trends: Trend[]): Drift[] {
  const moves = trends.flatMap(({ field, measure, isShare, points }) => {
    const { value = 0, band } = points.at(-1) ?? {};
    if (!band?.moved) return [];
    const { usual, low, high } = band;
    const format = isShare ? formatShare : formatNumber;
    const move = `${value > usual ? 'rose' : 'fell'} from ${format(usual)} to ${format(value)}`;
    const message = `The ${measure} ${move} (expected ${format(low)} to ${format(high)}).`;
    return [{ field, measure, value, usual, low, high, message }];
  });
  const distance = ({ value, usual, low, high }: Drift): number => Math.abs(value - usual) / (high - low || 1e-9);
  return moves.sort((a, b) => distance(b) - distance(a));
}

function measuresOf(run: RunRecord, values: Map<string, Set<string>>): Map<string, Measure> {
  const measures: [string, Measure][] = [['error rate', { field: null, value: run.error_rate, rows: run.rows }]];
  for (const [field, distribution] of Object.entries(run.fields)) {
    const { rows } = distribution;
    if (distribution.kind === 'shares') {
      const shares = new Map(Object.entries(distribution.shares));
      const all = [...(values.get(field) ?? [])];
      // The share of false only mirrors that of true.
      const isFlag = all.length === 2 && all.includes('true') && all.includes('false');
      for (const value of isFlag ? ['true'] : all) {
        measures.push([`share of ${field} = ${value}`, { field, value: shares.get(value) ?? 0, rows }]);
      }
    } else {
      const { kind, mean, sd, missing } = distribution;
      const subject = { number: 'mean of', length: 'mean length of', items: 'mean number of items in' }[kind];
      measures.push([`${subject} ${field}`, { field, value: mean, rows, sd }]);
      measures.push([`share of ${field} = null`, { field, value: missing / (rows + missing), rows: rows + missing }]);
    }
  }
  return new Map(measures.filter(([, { rows }]) => rows >= MIN_ROWS));
}
