/**
 * Sums per bin of a number line. The bins' width is one of …, 0.1, 0.5, 1, 5, 10, …: each divides the next,
 * so two histograms merge exactly, at the wider of their widths.
 */
export interface Histogram {
  /** Picks the width: 0 is 1, 1 is 5, 2 is 10, -1 is 0.5. */
  level: number;
  /** The occupied bins, in order. Bin `i` starts at `i` widths. */
  bins: Bin[];
}

export type Bin = [index: number, ...sums: number[]];

export function widthAt(level: number): number {
  return Number(`${level % 2 ? 5 : 1}e${Math.floor(level / 2)}`);
}

/** Adds up histograms, and widens their bins until the result `fits`. */
export function mergeHistograms(parts: Histogram[], fits: (bins: Bin[]) => boolean): Histogram {
  const occupied = parts.filter((part) => part.bins.length > 0);
  if (occupied.length === 0) return { level: 0, bins: [] };
  const widest = occupied.reduce((level, part) => Math.max(level, part.level), -Infinity);
  let merged = addAt(widest, occupied);
  while (!fits(merged.bins)) merged = addAt(merged.level + 1, [merged]);
  return merged;
}

function addAt(level: number, parts: Histogram[]): Histogram {
  const sums = new Map<number, Bin>();
  for (const part of parts) {
    const ratio = Math.round(widthAt(level) / widthAt(part.level));
    for (const bin of part.bins) {
      // Dividing the bin's middle, not its start, keeps a negative index negative however large the ratio is.
      const index = Math.floor((bin[0] + 0.5) / Math.min(ratio, Number.MAX_SAFE_INTEGER));
      const sum = sums.get(index);
      if (sum) for (let at = 1; at < bin.length; at++) sum[at] = (sum[at] ?? 0) + (bin[at] ?? 0);
      else sums.set(index, bin.with(0, index) as Bin);
    }
  }
  return { level, bins: [...sums.values()].sort((a, b) => a[0] - b[0]) };
}
