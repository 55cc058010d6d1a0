import { execFile } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { rowsUpTo } from '../stats/rows.ts';
import { PROJECT, scratchFolder } from '../support/scratch.ts';
import { simulatorFor } from '../support/simulator.ts';

const EXAMPLE = join(PROJECT, 'examples/eval');

function rowcall(cwd, ...args) {
  const options = { cwd, env: { ...process.env, OPENAI_API_KEY: 'test' } };
  return new Promise((resolve) => {
    execFile(process.execPath, [join(PROJECT, 'dist/cli.js'), ...args], options, (error, stdout, stderr) =>
      resolve({ code: error?.code ?? 0, stdout, stderr }),
    );
  });
}

async function setUp(answerTo) {
  const simulator = await simulatorFor({ script: ({ prompt }) => ({ text: JSON.stringify(answerTo(prompt)) }) });
  const flags = ['--job', join(EXAMPLE, 'job.yaml'), '--base-url', simulator.url, '--state', 'state'];
  return { folder: scratchFolder(), flags };
}

test('estimate prints a request, dollars and the limit that binds, and keeps row text harmless', async () => {
  const folder = scratchFolder();
  writeFileSync(join(folder, 'in.csv'), ['text', ...rowsUpTo(1000, (row) => `\u001b[2Jrow ${row}`)].join('\n'));
  const job = { model: 'openai/gpt-4o', prompt: 'Say: {{text}}', maxTokens: 123, limits: { rpm: 500 }, budget: 1 };
  writeFileSync(join(folder, 'job.json'), JSON.stringify({ ...job, price: { input: 0, output: 10 } }));
  const { code, stdout } = await rowcall(folder, 'estimate', 'in.csv', '--job', 'job.json', '--state', 'state');

  expect(code).toBe(0);
  expect(stdout).toContain('Say: \\u001b[2Jrow 1\n');
  expect(stdout).toMatch(/Cost, sync +\$0\.01 to \$1\.23\nCost, batch +\$0\.0050 to \$0\.6[12]\nBudget .* may pause/);
  expect(stdout).toMatch(/Duration +2 min, bound by rpm 500\nAWS overhead +about \$0\.0\d+/);
});

test('eval scores the example set, and exits 4 below --min-accuracy', async () => {
  const { folder, flags } = await setUp(() => ({ topic: 'billing', urgent: false }));
  const command = ['eval', join(EXAMPLE, 'tickets.csv'), ...flags, '--expect', 'topic=topic'];

  const failed = await rowcall(folder, ...command, '--min-accuracy', '0.21');
  expect(failed.code).toBe(4);
  expect(failed.stdout).toMatch(/billing +8 +20% +100%[\s\S]*delivery +billing +8[\s\S]*Accuracy +20% \(8 of 40; 95%/);
  const passed = await rowcall(folder, ...command, '--min-accuracy', '0.2', '--json');
  expect(passed.code).toBe(0);
  expect(JSON.parse(passed.stdout)).toMatchObject({ passed: true, accuracy: 0.2, wrong: { length: 32 } });
  expect((await rowcall(folder, ...command, '--expect', 'urgent')).code).toBe(2);
});

test('a move from 12% to 47% shows in the summary, the exit status and the report', async () => {
  const { folder, flags } = await setUp((prompt) => ({ topic: 'billing', urgent: prompt.startsWith('urgent') }));
  const runDay = (day, percent) => {
    const rows = rowsUpTo(600, (row) => `${row % 100 < percent ? 'urgent' : 'calm'} ${day} ${row}`);
    writeFileSync(join(folder, `${day}.csv`), ['message', ...rows].join('\n'));
    return rowcall(folder, 'run', `${day}.csv`, ...flags, '--out', 'out', '--fail-on-drift', '--json');
  };
  expect((await runDay('monday', 12)).code).toBe(0);
  expect((await runDay('tuesday', 13)).code).toBe(0);
  const { code, stdout } = await runDay('wednesday', 47);
  const summary = JSON.parse(stdout);
  expect(code).toBe(4);
  expect(summary).toMatchObject({
    error_rate: 0,
    fields: { urgent: { shares: { true: 0.47 } } },
    drift: { length: 1 },
  });

  const report = await rowcall(folder, 'report', 'out');
  const page = readFileSync(report.stdout.trim(), 'utf8');
  expect(page).toBe(readFileSync(join(folder, 'out/_rowcall/runs', summary.run, 'report.html'), 'utf8'));
  expect(page).toContain(summary.drift[0].message);
  expect((await rowcall(folder, 'show', 'out', '--sample')).stdout).toContain('wednesday');
  expect((await rowcall(folder, 'report', 'elsewhere')).code).toBe(2);
});
