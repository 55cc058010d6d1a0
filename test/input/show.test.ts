import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import Papa from 'papaparse';
import stringWidth from 'string-width';
import { expect, test } from 'vitest';
import { formatTable } from '../../src/cli/terminal/table.ts';
import { run } from '../../src/steps/local/run.ts';
import { scratchFolder } from '../support/scratch.ts';
import { simulatorFor } from '../support/simulator.ts';
import { CLI, jsonLines, rowcall } from './cli.ts';
import { save } from './support.ts';

/** The output of a model that repeats each text, and refuses the text "no". */
async function echoed(texts, settings = {}) {
  const simulator = await simulatorFor({
    script: ({ prompt }) => (prompt === 'no' ? { stop: 'refusal' } : { text: prompt }),
  });
  const input = save(
    'a.jsonl',
    texts.map((text, id) => `{"id":${2n ** 60n + BigInt(id)},"=text":${JSON.stringify(text)}}\n`).join(''),
  );
  const out = join(scratchFolder(), 'out');
  const job = { model: 'vllm/m', baseUrl: simulator.url, prompt: '{{=text}}', ...settings };
  await run({ job, input, out, state: scratchFolder() });
  return out;
}

const WORDS = Array.from({ length: 30 }, (_, index) => (index === 25 ? 'no' : `word ${index}`));

test('a table shows the first rows, and csv and jsonl all of them', async () => {
  const out = await echoed(WORDS);
  const [table, jsonl, csv, errors] = await Promise.all([
    rowcall('show', out),
    rowcall('show', out, '--format', 'jsonl'),
    rowcall('show', out, '--format', 'csv', '--limit', '3'),
    rowcall('show', out, '--errors'),
  ]);
  expect(table.stdout.trimEnd().split('\n')).toHaveLength(22);
  expect(table.stdout).toMatch(/^id +=text +response +response_status\n─.*\n1152921504606846976 +word 0 +word 0 +ok\n/);
  expect(table.stderr).toContain('more rows');
  expect(jsonLines(jsonl.stdout).map((row) => row['=text'])).toEqual(WORDS);
  expect(jsonl.stdout).toContain('{"id":1152921504606846977,');
  expect(Papa.parse(csv.stdout.trimEnd(), { header: true }).data.map((row) => row.response)).toEqual(WORDS.slice(0, 3));
  expect(errors.stdout).toMatch(/─\n\d+ +no +refusal: .*\n$/);
});

test('no answer runs in a spreadsheet or drives the terminal', async () => {
  const texts = ['=1+1', '@SUM(A1)\nx', ' -2+3', '-5', 'a;=1', '\x1b[2J\x9b\x07\r\u202eok'];
  const out = await echoed(texts);
  const [table, csv, jsonl] = await Promise.all(
    ['table', 'csv', 'jsonl'].map((format) => rowcall('show', out, '--format', format)),
  );
  for (const { stdout } of [table, csv, jsonl]) expect(stdout.replaceAll('\n', '')).not.toMatch(/[\p{Cc}\u202e]/u);
  expect(jsonLines(jsonl.stdout).map((row) => row['=text'])).toEqual(texts);
  const cells = Papa.parse(csv.stdout.trimEnd()).data.map((row) => row[1]);
  expect(cells).toEqual([
    "'=text",
    "'=1+1",
    "'@SUM(A1)\nx",
    "' -2+3",
    '-5',
    'a;=1',
    '\\u001b[2J\\u009b\\u0007\\r\\u202eok',
  ]);
  expect(csv.stdout).toContain('"a;=1"');
});

test('it shows a Delta table and the review sample', async () => {
  const out = await echoed(WORDS, { format: 'delta' });
  const [all, sample] = await Promise.all([
    rowcall('show', out, '--format', 'jsonl'),
    rowcall('show', out, '--sample', '--format', 'csv'),
  ]);
  expect(jsonLines(all.stdout).map((row) => row['=text'])).toEqual(WORDS);
  const rows = Papa.parse(sample.stdout.trimEnd(), { header: true }).data;
  expect(rows).toHaveLength(20);
  for (const row of rows) expect(row['input.=text']).toBe(WORDS[row.row - 1]);
});

test('it stops quietly when its reader does', async () => {
  const out = await echoed(Array(50).fill('long '.repeat(4000)));
  const child = spawn(process.execPath, [CLI, 'show', out, '--format', 'jsonl']);
  child.stdout.once('data', () => child.stdout.destroy());
  expect(await Promise.all([once(child, 'exit'), text(child.stderr)])).toEqual([[0, null], '']);
});

test('a folder that is no output is refused', async () => {
  expect(await rowcall('show', scratchFolder())).toMatchObject({
    status: 2,
    stderr: expect.stringContaining('not a rowcall output'),
  });
});

test('a table fits the terminal, wide characters included', () => {
  const lines = formatTable(['id', 'text', 'end'], [{ id: 1, text: '日本語👩‍💻'.repeat(20), end: 'x' }], 40).split(
    '\n',
  );
  expect(lines.map((line) => stringWidth(line))).toEqual([40, 40, 38, 0]);
});
