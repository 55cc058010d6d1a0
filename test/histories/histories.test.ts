import { expect, test } from 'vitest';
import { describeFailure, playHistories, seedsFrom } from './play.ts';
import { REGRESSIONS } from './regressions.ts';

// HISTORIES=1 FIRST_SEED=<seed> plays one history again.
const COUNT = Number(process.env.HISTORIES ?? 400);
const FIRST_SEED = Number(process.env.FIRST_SEED ?? 1);

const OUTCOMES = [
  ...['finished', 'paused', 'interrupted', 'killed', 'refused'].map((status) => `laptop run: ${status}`),
  ...['finished', 'paused', 'interrupted', 'refused'].map((status) => `fleet run: ${status}`),
  ...['ok', 'skipped', 'too_long', 'truncated', 'http_error', 'bad_row'].map((status) => `row checked: ${status}`),
  'action: change the picture',
  'action: move the picture',
  'query checked: alone',
  'query checked: beside a run',
  'pace checked',
  'refresh checked',
  'billed: a call',
  'billed: in a batch',
];

test(`${COUNT} random histories keep every promise`, { tags: ['slow'], timeout: 300_000 + COUNT * 500 }, async () => {
  const { failures, counts } = await playHistories(seedsFrom(FIRST_SEED, COUNT), { shrinks: 1 });

  expect(failures.map(describeFailure).join('\n\n')).toBe('');
  if (COUNT < 300) return;
  // Histories in which nothing happens would keep every promise too.
  expect(OUTCOMES.filter((outcome) => !counts[outcome])).toEqual([]);
  expect(counts['history: checked to its end']).toBeGreaterThan(0.95 * COUNT);
});

test('histories that once broke a promise now keep it', { tags: ['slow'] }, async () => {
  const { failures, counts } = await playHistories(Object.values(REGRESSIONS));

  expect(failures.map(describeFailure).join('\n\n')).toBe('');
  expect(counts['history: checked to its end']).toBe(Object.keys(REGRESSIONS).length);
});
