import type { Rates } from '../tasks/task.ts';
import { DIMENSIONS } from './pace.ts';
import { type Demand, NO_DEMAND } from './tokens.ts';

/** With slices this long, the store gets about 20 writes a second for a bucket, whatever the rate. */
const SLICE_MS = 50;
/** A large fleet takes shorter slices, down to this, so that each worker's turn comes round within ROUND_MS. */
const SHORT_SLICE_MS = 10;
const ROUND_MS = 3200;
/**
 * What a worker of a fleet takes of the bucket, however few calls it has. A worker reserves again only when its slice
 * has come, so this bounds the writes to the bucket's key at 125 a second, for any number of workers.
 */
export const LEAST_SHARED_SLICE_MS = 8;

/** A stretch of the quota's time that one worker reserves for several calls. */
export interface Slice {
  /** When each call may go, from the start of the slice. */
  offsets: number[];
  ms: number;
  demands: Demand[];
  /** What the slice allows beyond its calls, in the dimensions that are not the tightest. */
  slack: Demand;
}

/** The calls and the debt that a slice has to cover. */
export interface Load {
  /** How many calls are waiting. */
  count: number;
  demandOf(index: number): Demand;
  /** What earlier calls used beyond their reservations. */
  debt: Demand;
  rates: Rates;
}

/** Plans a slice for the first few calls. It lasts as long as the tightest limit needs to allow their total demand. */
export function planSlice(load: Load, workers: number): Slice {
  const fullMs = Math.min(SLICE_MS, Math.max(SHORT_SLICE_MS, ROUND_MS / workers));
  const start = msFor(load.debt, load.rates);
  return fill(load, (from) => from - start < fullMs);
}

/** Fits as many calls as it can into a slice that is reserved already. */
export function refillSlice(load: Load, ms: number): Slice {
  const roundingError = 1e-6;
  return fill(load, (_, to) => to <= ms + roundingError, ms);
}

function fill({ count, demandOf, debt, rates }: Load, fits: (from: number, to: number) => boolean, leastMs = 0): Slice {
  const slice: Slice = { offsets: [], ms: msFor(debt, rates), demands: [], slack: { ...NO_DEMAND } };
  let total = debt;
  while (slice.offsets.length < count) {
    const demand = demandOf(slice.offsets.length);
    const next = { ...total };
    for (const name of DIMENSIONS) next[name] += demand[name];
    const end = msFor(next, rates);
    if (!fits(slice.ms, end)) break;
    slice.offsets.push(slice.ms);
    slice.demands.push(demand);
    [total, slice.ms] = [next, end];
  }
  slice.ms = Math.max(slice.ms, leastMs);
  for (const name of DIMENSIONS)
    slice.slack[name] = Math.max(0, (slice.ms * (rates[name] ?? 0)) / 60_000 - total[name]);
  return slice;
}

function msFor(demand: Demand, rates: Rates): number {
  return Math.max(...DIMENSIONS.map((name) => (demand[name] * 60_000) / (rates[name] ?? Infinity)));
}
