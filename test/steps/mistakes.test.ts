import { expect, test } from 'vitest';
import { loadJob } from '../../src/index.ts';
import { csvOf, workbench } from '../support/runs.ts';

test('a mistyped placeholder is refused before the rest of a CSV file is read', async () => {
  const bench = await workbench(0);
  bench.write('rows.csv', `${csvOf(200_000)}0,"a quote that is never closed`);
  await expect(bench.run({ prompt: '{{mesage}}' })).rejects.toThrow('no column "mesage"');
});

test('a key that a long JSON file has not shown yet gets a warning, and may still come', async () => {
  const bench = await workbench(0);
  const input = bench.write('rows.jsonl', `${'{"id":1}\n'.repeat(115_000)}{"message":"late"${' '.repeat(2 ** 22)}}\n`);
  const warnings = [];
  const summary = await bench.run({}, { input, onWarning: (message) => warnings.push(message) });
  expect(summary).toMatchObject({ ok: 1, skipped: 115_000 });
  expect(warnings).toEqual([expect.stringMatching(/no column "message".* Reading on/)]);
});

test('a prompt with single braces gets a warning', async () => {
  const warnings = [];
  await (await workbench(2)).run({ prompt: '{message}' }, { onWarning: (message) => warnings.push(message) });
  expect(warnings).toEqual([expect.stringContaining('names no column')]);
});

test('trying a changed job with a limit warns that a whole output shrinks', async () => {
  const bench = await workbench(5);
  const warnings = [];
  await bench.run();
  await bench.run({ prompt: 'New: {{message}}' }, { limit: 2, onWarning: (message) => warnings.push(message) });
  expect(warnings).toEqual([expect.stringContaining('only its first 2 rows')]);
});

test('a folder is no job file', async () => {
  const { folder } = await workbench(0);
  await expect(loadJob(folder)).rejects.toThrow('it is a folder');
});
