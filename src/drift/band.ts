/** The rule for drift: how far one measure of a run may lie from the same measure of earlier runs. */

/** How much runs are assumed to differ until a history shows it, in standard deviations of one row's value. */
const ASSUMED_SPREAD = 0.1;
const SPREAD_SIGMAS = 2;
const NOISE_SIGMAS = 2.5;
/** A run this many half-bands out is kept out of the baseline, or one incident would hide the next. */
const FAR_OUT = 1.5;
/** This many runs far out in a row are the new normal. */
const NEW_NORMAL_RUNS = 3;

/** A share of `rows` rows or, with the rows' standard deviation, their mean. */
export interface Reading {
  value: number;
  rows: number;
  sd?: number;
}

export interface Band {
  /** The earlier runs' average. */
  usual: number;
  low: number;
  high: number;
  moved: boolean;
}

/** Among many measures, some stray by chance alone. */
export interface Peers {
  inField: number;
  inRun: number;
}

/** Judges each reading against those before it. The first has no band. */
export function bandsOf(readings: Reading[], peers: Peers): (Band | undefined)[] {
  let baseline: Reading[] = [];
  let strays: Reading[] = [];
  return readings.map((reading) => {
    if (baseline.length === 0) {
      baseline.push(reading);
      return undefined;
    }
    const { centre, reach, usual } = expectation(baseline, reading, peers);
    const distance = Math.abs(toScale(reading) - centre);
    if (distance > FAR_OUT * reach) {
      strays.push(reading);
      if (strays.length === NEW_NORMAL_RUNS) [baseline, strays] = [strays, []];
    } else {
      baseline.push(reading);
      strays = [];
    }
    const [low, high] = [fromScale(centre - reach, reading), fromScale(centre + reach, reading)];
    return { usual, low, high, moved: distance > reach };
  });
}

/** A random-effects model: runs differ by a spread of their own, and each is also measured with sampling noise. */
function expectation(
  baseline: Reading[],
  current: Reading,
  peers: Peers,
): { centre: number; reach: number; usual: number } {
  const sum = (term: (reading: Reading) => number): number => baseline.reduce((total, one) => total + term(one), 0);
  const runs = baseline.length;
  const rows = sum((one) => one.rows);
  const rowVariance = Math.max(sum((one) => one.rows * varianceOf(one)) / rows, varianceOf(current));

  // DerSimonian and Laird's estimate: the variance between runs that sampling noise does not explain.
  const pooled = sum((one) => one.rows * toScale(one)) / rows;
  const excess = sum((one) => one.rows * (toScale(one) - pooled) ** 2) - (runs - 1) * rowVariance;
  const seen = runs > 1 ? Math.max(0, excess) / (rows - sum((one) => one.rows ** 2) / rows) : 0;
  const spread = (ASSUMED_SPREAD ** 2 * rowVariance + (runs - 1) * seen) / runs;

  const weightOf = (one: Reading): number => (rowVariance > 0 ? 1 / (spread + rowVariance / one.rows) : 1);
  const weights = sum(weightOf);
  const centre = sum((one) => weightOf(one) * toScale(one)) / weights;
  const noise = rowVariance * (1 / current.rows + sum((one) => (weightOf(one) / weights) ** 2 / one.rows));
  const reach = Math.hypot(
    widen(SPREAD_SIGMAS, peers.inField) * Math.sqrt(spread * (1 + 1 / runs)),
    widen(NOISE_SIGMAS, peers.inRun) * Math.sqrt(noise),
    // Rounding must not count as a move of a constant.
    centre * 1e-9,
  );
  return { centre, reach, usual: sum((one) => weightOf(one) * one.value) / weights };
}

/** The limit that any of `count` normal values passes about as seldom as a single one passes `sigmas`. */
function widen(sigmas: number, count: number): number {
  return Math.sqrt(sigmas ** 2 + 2 * Math.log(count));
}

/** Shares are compared on Anscombe's arcsine scale, where a row's variance is 1 however rare the value is. */
function toScale({ value, rows, sd }: Reading): number {
  return sd === undefined ? 2 * Math.asin(Math.sqrt((value * rows + 3 / 8) / (rows + 3 / 4))) : value;
}

function fromScale(position: number, { rows, sd }: Reading): number {
  if (sd !== undefined) return position;
  const share = Math.sin(Math.min(Math.PI, Math.max(0, position)) / 2) ** 2;
  return Math.min(1, Math.max(0, (share * (rows + 3 / 4) - 3 / 8) / rows));
}

function varianceOf({ sd = 1 }: Reading): number {
  return sd ** 2;
}
