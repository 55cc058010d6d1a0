import type { Rates } from '../tasks/task.ts';
import { DIMENSIONS } from './pace.ts';
import type { Demand } from './tokens.ts';

/** With slices this long, the store gets about 20 writes a second for a bucket, whatever the rate and the workers. */
const SLICE_MS = 50;

/** A stretch of the quota's time that one worker reserves for several calls. */
export interface Slice {
  /** When each call may go, from the start of the slice. */
  offsets: number[];
  ms: number;
  demands: Demand[];
  /** What is left of the credit. */
  credit: Demand;
}

export const NO_DEMAND: Readonly<Demand> = { rpm: 0, tpm: 0, inputTpm: 0, outputTpm: 0 };

/**
 * Plans one slice for as many of the `count` waiting calls as fit. It lasts as long as the tightest limit needs to
 * allow their total demand. `credit` is what earlier calls reserved and did not use; it is negative if they used more.
 */
export function planSlice(count: number, demandOf: (index: number) => Demand, rates: Rates, credit: Demand): Slice {
  const totals = { ...NO_DEMAND };
  const length = (): number =>
    Math.max(0, ...DIMENSIONS.map((name) => ((totals[name] - credit[name]) * 60_000) / (rates[name] ?? Infinity)));

  const slice: Slice = { offsets: [], ms: length(), demands: [], credit: { ...NO_DEMAND } };
  const start = slice.ms;
  while (slice.offsets.length < count && slice.ms - start < SLICE_MS) {
    const demand = demandOf(slice.offsets.length);
    slice.offsets.push(slice.ms);
    slice.demands.push(demand);
    for (const name of DIMENSIONS) totals[name] += demand[name];
    slice.ms = length();
  }
  for (const name of DIMENSIONS) slice.credit[name] = Math.max(0, credit[name] - totals[name]);
  return slice;
}
