/** The rule for drift: how far one measure of a run may lie from the same measure of earlier runs. */

/** How much runs are assumed to differ until a history shows it, in standard deviations of one row's value. */
const ASSUMED_SPREAD = 0.1;
const SPREAD_SIGMAS = 2;
const NOISE_SIGMAS = 2.5;
/**
 * A run this many half-widths from the centre is an outlier. It stays out of the baseline, where it would widen the
 * band and hide the next incident.
 */
const OUTLIER_DISTANCE = 1.5;
/** This many outliers in a row become the new baseline. */
const NEW_NORMAL_RUNS = 3;

/** One measure of one run: a share of its `rows` or, if their standard deviation `sd` is given, their mean. */
export interface RunMeasure {
  value: number;
  rows: number;
  sd?: number;
}

/** The range in which a run's reading was expected, and whether it lay outside. */
export interface Band {
  /** The earlier runs' average. */
  usual: number;
  low: number;
  high: number;
  moved: boolean;
}

/** How many measures are judged together. The more there are, the wider each band, or some would leave it by chance. */
export interface MeasureCounts {
  inField: number;
  inRun: number;
}

/** Judges each reading against those before it. The first has no band. */
export function bandsOf(readings: RunMeasure[], counts: MeasureCounts): (Band | undefined)[] {
  let baseline: RunMeasure[] = [];
  let outliers: RunMeasure[] = [];
  return readings.map((reading) => {
    if (baseline.length === 0) {
      baseline.push(reading);
      return undefined;
    }
    const { centre, halfWidth, usual } = expectation(baseline, reading, counts);
    const distance = Math.abs(toScale(reading) - centre);
    if (distance > OUTLIER_DISTANCE * halfWidth) {
      outliers.push(reading);
      if (outliers.length === NEW_NORMAL_RUNS) [baseline, outliers] = [outliers, []];
    } else {
      baseline.push(reading);
      outliers = [];
    }
    const [low, high] = [fromScale(centre - halfWidth, reading), fromScale(centre + halfWidth, reading)];
    return { usual, low, high, moved: distance > halfWidth };
  });
}

/** A random-effects model: runs differ by a spread of their own, and each is also measured with sampling noise. */
function expectation(
  baseline: RunMeasure[],
  current: RunMeasure,
  counts: MeasureCounts,
): { centre: number; halfWidth: number; usual: number } {
  const sum = (term: (reading: RunMeasure) => number): number => baseline.reduce((total, one) => total + term(one), 0);
  const runs = baseline.length;
  const rows = sum((one) => one.rows);
  const rowVariance = Math.max(sum((one) => one.rows * varianceOf(one)) / rows, varianceOf(current));

  // DerSimonian and Laird's estimate: the variance between runs that sampling noise does not explain.
  const pooled = sum((one) => one.rows * toScale(one)) / rows;
  const excess = sum((one) => one.rows * (toScale(one) - pooled) ** 2) - (runs - 1) * rowVariance;
  const seen = runs > 1 ? Math.max(0, excess) / (rows - sum((one) => one.rows ** 2) / rows) : 0;
  const spread = (ASSUMED_SPREAD ** 2 * rowVariance + (runs - 1) * seen) / runs;

  const weightOf = (one: RunMeasure): number => (rowVariance > 0 ? 1 / (spread + rowVariance / one.rows) : 1);
  const weights = sum(weightOf);
  const centre = sum((one) => weightOf(one) * toScale(one)) / weights;
  const noise = rowVariance * (1 / current.rows + sum((one) => (weightOf(one) / weights) ** 2 / one.rows));
  const halfWidth = Math.hypot(
    widen(SPREAD_SIGMAS, counts.inField) * Math.sqrt(spread * (1 + 1 / runs)),
    widen(NOISE_SIGMAS, counts.inRun) * Math.sqrt(noise),
    // A minimum width, so that floating-point error in a constant measure does not count as drift.
    centre * 1e-9,
  );
  return { centre, halfWidth, usual: sum((one) => weightOf(one) * one.value) / weights };
}

/** The limit that any of `count` normal values passes about as seldom as a single one passes `sigmas`. */
function widen(sigmas: number, count: number): number {
  return Math.sqrt(sigmas ** 2 + 2 * Math.log(count));
}

/** Shares are compared on Anscombe's arcsine scale, where a row's variance is 1 however rare the value is. */
function toScale({ value, rows, sd }: RunMeasure): number {
  return sd === undefined ? 2 * Math.asin(Math.sqrt((value * rows + 3 / 8) / (rows + 3 / 4))) : value;
}

function fromScale(position: number, { rows, sd }: RunMeasure): number {
  if (sd !== undefined) return position;
  const share = Math.sin(Math.min(Math.PI, Math.max(0, position)) / 2) ** 2;
  return Math.min(1, Math.max(0, (share * (rows + 3 / 4) - 3 / 8) / rows));
}

function varianceOf({ sd = 1 }: RunMeasure): number {
  return sd ** 2;
}
