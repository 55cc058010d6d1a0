import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { readReport, readSample } from '../../src/report/review.ts';
import { FileStore } from '../../src/stores/local/files.ts';
import { reviewFlags } from '../stats/rows.ts';
import { scratchFolder } from '../support/scratch.ts';

const objects = new FileStore();
const historyOf = (out) =>
  JSON.parse(readFileSync(join(out, '_rowcall/history.json'), 'utf8')).runs.map(({ run }) => run);

test('a run is compared with the finished, earlier runs of its own job', async () => {
  const out = scratchFolder();
  expect(await reviewFlags(objects, out, 'a', 12)).toEqual({
    error_rate: 0,
    fields: { urgent: { kind: 'shares', rows: 1000, shares: { true: 0.12, false: 0.88 } } },
    drift: [],
  });
  expect((await reviewFlags(objects, out, 'b', 90, { job: 'other' })).drift).toEqual([]);
  expect((await reviewFlags(objects, out, 'c', 90, { status: 'paused' })).drift).toEqual([]);
  expect((await reviewFlags(objects, out, 'c', 47)).drift).toMatchObject([{ usual: 0.12, value: 0.47 }]);
});

test('a repeated review gives the same verdict, and counts once', async () => {
  const out = scratchFolder();
  await reviewFlags(objects, out, 'a', 12);
  expect(await reviewFlags(objects, out, 'b', 47)).toEqual(await reviewFlags(objects, out, 'b', 47));
  expect(historyOf(out)).toEqual(['a', 'b']);
});

test('the history keeps runs that end together, and only the last ones', async () => {
  const out = scratchFolder();
  await Promise.all(['a', 'b', 'c', 'd'].map((run) => reviewFlags(objects, out, run, 12)));
  expect(historyOf(out).sort()).toEqual(['a', 'b', 'c', 'd']);
  for (let run = 1; run <= 31; run++) await reviewFlags(objects, out, `run-${run}`, 12);
  expect(historyOf(out)).toEqual(Array.from({ length: 31 }, (_, at) => `run-${at + 1}`));
});

test('a damaged history fails no run', async () => {
  const out = scratchFolder();
  await reviewFlags(objects, out, 'a', 12);
  writeFileSync(join(out, '_rowcall/history.json'), '{"format":');
  expect((await reviewFlags(objects, out, 'b', 47)).drift).toEqual([]);
  expect(historyOf(out)).toEqual(['b']);
});

test('the sample and the report are those of the last run, unless one is named', async () => {
  const out = scratchFolder();
  await expect(readSample(objects, out)).rejects.toThrow('is not a rowcall output');
  await reviewFlags(objects, out, 'first', 0);
  await reviewFlags(objects, out, 'second', 100, { status: 'paused' });

  const [first, second] = [await readSample(objects, out, 'first'), await readSample(objects, out)];
  expect(second.map(({ row }) => row)).toEqual(first.map(({ row }) => row).sort((a, b) => a - b));
  expect([first[0].output, second[0].output]).toEqual([{ urgent: false }, { urgent: true }]);
  expect(await readReport(objects, out)).toContain('<b>second</b>');
  await expect(readReport(objects, out, 'third')).rejects.toThrow('run third left no report.html');
});
