import { describe, expect, test } from 'vitest';
import { driftOf, trendsOf } from '../../src/drift/drift.ts';
import { seededRandom } from '../../src/simulator/provider/random.ts';

const TRIALS = Number(process.env.DRIFT_TRIALS ?? 250);
const HISTORIES = [1, 3, 10, 30];

const judge = (runs) => driftOf(trendsOf(runs));
const runOf = (rows, fields, error_rate = 0) => ({ run: 'r', job: 'j', ended_at: '', rows, error_rate, fields });
const flagOf = (share, rows) => ({ kind: 'shares', rows, shares: { true: share, false: 1 - share } });
const flagRuns = (shares, rows = 5000) => shares.map((share) => runOf(rows, { flag: flagOf(share, rows) }));
const meanRuns = (means, sd, rows = 5000) =>
  means.map((mean) => runOf(rows, { score: { kind: 'number', rows, missing: 0, mean, sd, min: 0, max: 9 } }));

describe('the rule', () => {
  test('says what moved, from where to where', () => {
    const [drift, ...others] = judge(flagRuns([0.12, 0.12, 0.12, 0.47]));
    expect(others).toEqual([]);
    expect(drift).toMatchObject({ field: 'flag', measure: 'share of flag = true', value: 0.47 });
    expect(drift.message).toMatch(/^The share of flag = true rose from 12% to 47% \(expected [\d.]+% to [\d.]+%\)\.$/);
  });

  test('has nothing to compare a first run with, or a run of a few rows', () => {
    expect(judge(flagRuns([0.47]))).toEqual([]);
    expect(judge([...flagRuns([0.01, 0.01]), ...flagRuns([1], 5)])).toEqual([]);
  });

  test('draws the line at 2σ of the earlier runs once history and runs are long', () => {
    const history = Array.from({ length: 30 }, (_, run) => (run % 2 ? 11 : 9));
    expect(judge(meanRuns([...history, 11.9], 8, 1e7))).toEqual([]);
    expect(judge(meanRuns([...history, 12.2], 8, 1e7))).toHaveLength(1);
    expect(judge(meanRuns([...history, 7.8], 8, 1e7))[0].message).toContain('fell');
  });

  test('does not let one incident hide the next', () => {
    expect(judge(flagRuns([0.12, 0.47, 0.12]))).toEqual([]);
    expect(judge(flagRuns([0.12, 0.47, 0.12, 0.47]))).toHaveLength(1);
  });

  test('accepts a lasting change after three runs', () => {
    expect(judge(flagRuns([0.12, 0.12, 0.47, 0.47, 0.47]))).toHaveLength(1);
    expect(judge(flagRuns([0.12, 0.12, 0.47, 0.47, 0.47, 0.47]))).toEqual([]);
  });

  test('watches the error rate, nulls and constants', () => {
    expect(judge([runOf(1000, {}, 0), runOf(1000, {}, 0.1)])).toMatchObject([{ field: null, measure: 'error rate' }]);
    const nulls = runOf(1000, { flag: { kind: 'shares', rows: 1000, shares: { true: 0.12, false: 0.68, null: 0.2 } } });
    expect(judge([...flagRuns([0.12]), nulls])[0].measure).toBe('share of flag = null');
    expect(judge(meanRuns([0.1, 0.1, 0.1, 0.1], 0))).toEqual([]);
    expect(judge(meanRuns([0.1, 0.1, 0.1, 0.2], 0))).toHaveLength(1);
  });
});

// docs/quality.md quotes the rates that this prints with DRIFT_TRIALS=5000.
describe('simulated jobs', () => {
  const random = seededRandom(7);
  const normal = () => Math.sqrt(-2 * Math.log(1 - random())) * Math.cos(2 * Math.PI * random());

  function binomial(rows, chance) {
    if (chance >= 1) return rows;
    const variance = rows * chance * (1 - chance);
    if (variance > 200) return Math.round(rows * chance + Math.sqrt(variance) * normal());
    let hits = -1;
    for (let row = 0; row <= rows; hits++) row += 1 + Math.floor(Math.log(1 - random()) / Math.log(1 - chance));
    return hits;
  }

  const flagJob = (rows, chance) => {
    const errors = binomial(rows, 0.01);
    return runOf(
      rows,
      { flag: flagOf(binomial(rows - errors, chance) / (rows - errors), rows - errors) },
      errors / rows,
    );
  };

  function wideJob(rows) {
    let left = rows;
    const shares = Array.from({ length: 77 }, (_, label) => {
      const count = binomial(left, 1 / (77 - label));
      left -= count;
      return [`label ${label}`, count / rows];
    });
    const lengths = Array.from({ length: rows }, () => 80 * Math.exp(0.8 * normal()));
    const mean = lengths.reduce((sum, length) => sum + length) / rows;
    const sd = Math.sqrt(lengths.reduce((sum, length) => sum + (length - mean) ** 2, 0) / (rows - 1));
    const run = flagJob(rows, 0.12);
    run.fields.label = { kind: 'shares', rows, shares: Object.fromEntries(shares) };
    run.fields.reason = { kind: 'length', rows, missing: 0, mean, sd };
    return run;
  }

  function alarmRates(name, earlier, latest = earlier, trials = TRIALS) {
    const rates = HISTORIES.map((length) => {
      let alarms = 0;
      for (let trial = 0; trial < trials; trial++) {
        if (judge([...Array.from({ length }, earlier), latest()]).length > 0) alarms++;
      }
      return alarms / trials;
    });
    if (process.env.DRIFT_TRIALS) console.log(name, rates.map((rate) => `${(rate * 100).toFixed(2)}%`).join(' | '));
    return rates;
  }

  test.each([100, 300, 1000, 1e6])('a steady job of %i rows seldom alarms', (rows) => {
    expect(Math.max(...alarmRates(`steady, ${rows}`, () => flagJob(rows, 0.12)))).toBeLessThan(0.02);
  });

  test('so does one with 77 labels, a flag and a text', () => {
    expect(Math.max(...alarmRates('wide', () => wideJob(300), undefined, TRIALS / 10))).toBeLessThan(0.03);
  });

  test.each([0.01, 0.03])('a job whose true share wanders by %d alarms about as 2σ implies', (sd) => {
    const rates = alarmRates(`wandering, ${sd}`, () => flagJob(1e5, Math.max(0.001, 0.12 + sd * normal())));
    expect(Math.max(...rates)).toBeLessThan(0.12);
  });

  test.each([
    [100, 0.97],
    [300, 1],
    [1000, 1],
    [1e6, 1],
  ])('12% to 47% is caught in runs of %i rows', (rows, least) => {
    const rates = alarmRates(
      `moved, ${rows}`,
      () => flagJob(rows, 0.12),
      () => flagJob(rows, 0.47),
    );
    expect(Math.min(...rates)).toBeGreaterThanOrEqual(least);
  });
});
