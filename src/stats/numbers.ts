import { type Bin, type Histogram, mergeHistograms, widthAt } from './histogram.ts';

const MAX_BINS = 60;
/** Bins are at least a millionth wide. */
const FINEST_LEVEL = -12;
/** Beyond this, squares overflow. */
const LARGEST = 1e100;

/** What is kept of a list of numbers. All but `count` are 0 when it was empty. */
export interface NumberStats {
  count: number;
  mean: number;
  /** The sum of squared distances from the mean. */
  squares: number;
  min: number;
  max: number;
  histogram: Histogram;
}

export function isMeasurable(value: unknown): value is number {
  return typeof value === 'number' && Math.abs(value) < LARGEST;
}

export function numberStats(values: number[]): NumberStats {
  if (values.length === 0) return mergeNumberStats([]);
  let [sum, min, max] = [0, Infinity, -Infinity];
  for (const value of values) {
    sum += value;
    if (value < min) min = value;
    if (value > max) max = value;
  }
  const mean = sum / values.length;

  let level = FINEST_LEVEL;
  while (!canSpan(min, max, widthAt(level))) level++;
  const width = widthAt(level);
  const counts = new Map<number, number>();
  let squares = 0;
  for (const value of values) {
    squares += (value - mean) ** 2;
    const index = binOf(value, width);
    counts.set(index, (counts.get(index) ?? 0) + 1);
  }
  const bins = [...counts].sort((a, b) => a[0] - b[0]);
  return { count: values.length, mean, squares, min, max, histogram: { level, bins } };
}

export function mergeNumberStats(parts: NumberStats[]): NumberStats {
  const all = { count: 0, mean: 0, squares: 0, min: 0, max: 0 };
  for (const part of parts) {
    if (part.count === 0) continue;
    const distance = part.mean - all.mean;
    const weight = part.count / (all.count + part.count);
    all.min = all.count ? Math.min(all.min, part.min) : part.min;
    all.max = all.count ? Math.max(all.max, part.max) : part.max;
    all.squares += part.squares + distance ** 2 * all.count * weight;
    all.mean += distance * weight;
    all.count += part.count;
  }
  const fits = (bins: Bin[]): boolean => (bins.at(-1)?.[0] ?? 0) - (bins[0]?.[0] ?? 0) < MAX_BINS;
  const histograms = parts.map((part) => part.histogram);
  return { ...all, histogram: mergeHistograms(histograms, fits) };
}

export function deviationOf({ count, squares }: NumberStats): number {
  return count > 1 ? Math.sqrt(squares / (count - 1)) : 0;
}

function canSpan(min: number, max: number, width: number): boolean {
  const [first, last] = [binOf(min, width), binOf(max, width)];
  return Number.isSafeInteger(first) && Number.isSafeInteger(last) && last - first < MAX_BINS;
}

/**
 * The index of a value's bin. Division alone can be off by one (0.3 / 0.1 is just below 3), so the edges are checked.
 */
function binOf(value: number, width: number): number {
  const edge = (bin: number): number => (width < 1 ? bin / Math.round(1 / width) : bin * width);
  const bin = Math.floor(value / width);
  return value >= edge(bin + 1) ? bin + 1 : value < edge(bin) ? bin - 1 : bin;
}
