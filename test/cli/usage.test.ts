import { spawnSync } from 'node:child_process';
import { closeSync, openSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { formatTable } from '../../src/cli/terminal/table.ts';
import { startCli, workbench } from '../support/runs.ts';
import { PROJECT, scratchFolder } from '../support/scratch.ts';

const rowcall = (...args) => startCli(args, { cwd: scratchFolder() }).ended;

const LOCAL = ['run', 'show', 'estimate', 'eval', 'report', 'cancel', 'sql', 'serve', 'simulate'];
const AWS = ['submit', 'status', 'resume', 'cancel'].map((name) => `aws ${name}`);
const MANUAL = readdirSync(join(PROJECT, 'docs'))
  .filter((name) => name.endsWith('.md'))
  .map((name) => readFileSync(join(PROJECT, 'docs', name), 'utf8'))
  .join('\n');

test.each([...LOCAL, 'aws', ...AWS])(
  'the help of %s fits 80 columns, ends in an example and is in the manual',
  async (name) => {
    const { status, stdout } = await rowcall(...name.split(' '), '--help');
    expect(status).toBe(0);
    expect(stdout.split('\n').filter((line) => line.length > 80)).toEqual([]);
    expect(stdout).toMatch(new RegExp(`\\n\\nExamples?:\\n  rowcall ${name} `));
    expect(stdout.match(/(?<=^ {2})--[\w-]+/gm)?.filter((flag) => !MANUAL.includes(flag)) ?? []).toEqual([]);
  },
);

test.each([
  ['run a.csv --output o', "unknown option '--output'\n(Did you mean --out?)"],
  ['run a.csv', '--out <folder> is required'],
  ['eval a.csv', '--expect <field=column> is required'],
  ['run a.csv --out ', 'It must be a path'],
  ['run a.csv --out o --base-url 127.0.0.1:1', 'starts with http://'],
  ['estimate a.csv --model gpt-4o', 'It must be provider/model'],
  ['estimate a.csv --limit 1,000', 'a whole number above 0, such as 1000'],
  ['estimate a.csv --limit \x1b[2J', "'\\u001b[2J'"],
  ['show o --run r', 'Add --sample'],
  ['sql q --out a.parquet --format csv', 'cannot be used with'],
])('%j is refused with its remedy', async (line, remedy) => {
  const { status, stderr } = await rowcall(...line.split(' '));
  expect(status).toBe(2);
  expect(stderr).toMatch(/^rowcall: /);
  expect(stderr).toContain(remedy);
});

test('the summary counts in words, and its advice can be pasted', async () => {
  const bench = await workbench(0, { script: ({ prompt }) => (prompt === 'no' ? { stop: 'refusal' } : undefined) });
  bench.write('rows.csv', 'message\nyes\nyes\nno\n');
  const out = join(bench.folder, 'my out');
  const { stdout, stderr } = await bench.start({}, ['--out', out]).ended;
  expect(stdout).toContain('Calls   2 made, 1 row cached\n');
  expect(stderr).toContain(`1 row failed. See why with "rowcall show '${out}' --errors".`);

  const run = /^Run +([^,]+)/.exec(stdout)[1];
  expect((await rowcall('show', '--sample', out, '--run', run, '--errors')).stdout).toContain('refusal');
});

test('the report of a run that paused at once is refused with its remedy', async () => {
  const bench = await workbench(3, { outage: 'no_credit' });
  await bench.run();
  expect((await rowcall('report', bench.out)).stderr).toContain('Run or resume the job.');
});

test('a stdout that cannot be written gets a message, not a stack', async () => {
  const bench = await workbench(3);
  await bench.run();
  const readOnly = openSync(bench.input, 'r');
  const args = [join(PROJECT, 'dist/cli.js'), 'show', bench.out];
  const { status, stderr } = spawnSync(process.execPath, args, { stdio: ['ignore', readOnly, 'pipe'] });
  closeSync(readOnly);
  expect([status, String(stderr)]).toEqual([1, expect.stringMatching(/^rowcall: Cannot print the result: .*\n$/)]);
});

test('an error is never cut', () => {
  const error = 'a cause, and at the very end of a long line the remedy';
  for (const width of [40, 60, undefined]) {
    expect(formatTable(['text', 'error'], [{ text: 'x'.repeat(300), error }], width, ['error'])).toContain(error);
  }
});

test('rows that would wrap in a terminal are shown a cell to a line', () => {
  const columns = ['first', 'second', 'third'];
  const row = Object.fromEntries(columns.map((name) => [name, `the ${name} of three long cells in all`]));
  const record = 'first   the first of three long cells i…\nsecond  the second of three long cells …\n';
  expect(formatTable(columns, [row, row], 40)).toBe(
    Array(2).fill(`${record}third   the third of three long cells i…\n`).join('\n'),
  );
});
