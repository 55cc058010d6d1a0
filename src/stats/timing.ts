import type { RowResult } from '../table/row-result.ts';
import { type Bin, type Histogram, mergeHistograms, widthAt } from './histogram.ts';

/** Latency is binned by its logarithm, so a percentile is within 5% at any scale. */
const BINS_PER_DOUBLING = 8;
/** The histogram level at which an interval of the throughput is 100 ms, the shortest that is kept. */
const FINEST_LEVEL = 4;
/** Only intervals with calls count, so a pause of days does not make the others coarser. */
const MAX_INTERVALS = 240;

/** The timing of the rows for which a call was made. Rows answered from the ledger are left out. */
export interface Timing {
  /** Rows per bin of `latencyAt`. */
  latency: Histogram;
  /** Requests, input tokens and output tokens, over the time at which they were sent. */
  throughput: Histogram;
}

export function timingOf(results: RowResult[]): Timing {
  const latencies = new Map<number, number>();
  const intervals = new Map<number, [index: number, requests: number, input: number, output: number]>();
  const width = widthAt(FINEST_LEVEL);
  for (const { calls, meta } of results) {
    if (calls === 0) continue;
    if (meta.latency_ms !== null) {
      const bin = Math.floor(Math.log2(Math.max(1, meta.latency_ms)) * BINS_PER_DOUBLING);
      latencies.set(bin, (latencies.get(bin) ?? 0) + 1);
    }
    if (meta.answered_at !== null) {
      // A quota counts a call when it is sent. Answers come back in bunches, which would look like overruns.
      const index = Math.floor((meta.answered_at - (meta.latency_ms ?? 0)) / width);
      const interval = intervals.get(index) ?? [index, 0, 0, 0];
      interval[1] += calls;
      interval[2] += meta.input_tokens ?? 0;
      interval[3] += meta.output_tokens ?? 0;
      intervals.set(index, interval);
    }
  }
  return mergeTimings([
    { latency: { level: 0, bins: [...latencies] }, throughput: { level: FINEST_LEVEL, bins: [...intervals.values()] } },
  ]);
}

export function mergeTimings(parts: Timing[]): Timing {
  const latencies = parts.map((part) => part.latency);
  const throughputs = parts.map((part) => part.throughput);
  return {
    latency: mergeHistograms(latencies, () => true),
    throughput: mergeHistograms(throughputs, (bins: Bin[]) => bins.length <= MAX_INTERVALS),
  };
}

/** The milliseconds at which a bin of the latency histogram starts. */
export function latencyAt(bin: number): number {
  return 2 ** (bin / BINS_PER_DOUBLING);
}

/** The latency, in milliseconds, that this share of rows stayed under. */
export function latencyPercentile({ latency }: Timing, share: number): number | undefined {
  let left = share * latency.bins.reduce((sum, [, rows = 0]) => sum + rows, 0);
  for (const [bin, rows = 0] of latency.bins) {
    if (left <= rows) return latencyAt(bin + left / rows);
    left -= rows;
  }
  return undefined;
}
