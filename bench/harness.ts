import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { createInterface } from 'node:readline';
import { text } from 'node:stream/consumers';
import type { JobDefinition } from '../src/job/job.ts';
import type { SimulatorBill } from '../src/simulator/provider/bill.ts';
import type { SettingChanges } from '../src/simulator/provider/settings.ts';

export const CLI = resolve(import.meta.dirname, '../dist/cli.js');
const PROCESS_LIMIT_MS = 15 * 60_000;

/** One line of a results table. */
export interface Figure {
  workload: string;
  result: string;
  target: string;
  met: boolean;
}

export interface Provider {
  url: string;
  bill(): Promise<SimulatorBill>;
  configure(changes: SettingChanges): Promise<void>;
}

/** Runs `action` with a scratch folder and a simulator in a process of its own. */
export async function withProvider<T>(
  settings: SettingChanges,
  action: (provider: Provider, folder: string) => Promise<T>,
): Promise<T> {
  const folder = mkdtempSync(join(tmpdir(), 'rowcall-bench-'));
  const child = spawn(process.execPath, [CLI, 'simulate', '--port', '0'], { stdio: ['ignore', 'pipe', 'ignore'] });
  try {
    const [url] = await once(createInterface(child.stdout), 'line');
    const provider: Provider = {
      url,
      bill: async () => (await (await fetch(`${url}/simulator/bill`)).json()) as SimulatorBill,
      async configure(changes) {
        const reply = await fetch(`${url}/simulator/settings`, { method: 'POST', body: JSON.stringify(changes) });
        if (!reply.ok) throw new Error(await reply.text());
      },
    };
    await provider.configure(settings);
    return await action(provider, folder);
  } finally {
    child.kill('SIGKILL');
    rmSync(folder, { recursive: true, force: true });
  }
}

export function shortMessage(row: number): string {
  return `Ticket ${row}: my card has not arrived and I would like to know where it is`;
}

export function jobFor(provider: Provider, keys: Partial<JobDefinition> = {}): JobDefinition {
  return { model: 'openai/gpt-4o-mini', baseUrl: provider.url, prompt: '{{message}}', maxTokens: 16, ...keys };
}

/** Writes a CSV file and a YAML job, and returns the arguments of `node` that run them. */
export function prepareRun(folder: string, job: JobDefinition, rows: number, messageOf = shortMessage): string[] {
  const lines = Array.from({ length: rows }, (_, row) => `${row},${messageOf(row)}\n`);
  writeFileSync(join(folder, 'rows.csv'), `id,message\n${lines.join('')}`);
  writeFileSync(join(folder, 'job.yaml'), JSON.stringify(job));
  const at = (name: string): string => join(folder, name);
  return [CLI, 'run', at('rows.csv'), '--job', at('job.yaml'), '--out', at('out'), '--state', at('state'), '--json'];
}

export function start(command: string, args: string[]): ChildProcess {
  const env = { ...process.env, OPENAI_API_KEY: 'simulated' };
  return spawn(command, args, {
    env,
    stdio: ['ignore', 'pipe', 'pipe'],
    timeout: PROCESS_LIMIT_MS,
    killSignal: 'SIGKILL',
  });
}

/** Times a whole process, and throws unless it succeeds. */
export async function timed(
  command: string,
  args: string[],
): Promise<{ seconds: number; stdout: string; stderr: string }> {
  const startedAt = performance.now();
  const child = start(command, args);
  const read = (stream: NodeJS.ReadableStream | null): Promise<string> | string => (stream ? text(stream) : '');
  const [stdout, stderr, [status]] = await Promise.all([read(child.stdout), read(child.stderr), once(child, 'exit')]);
  if (status !== 0) throw new Error(`${args.join(' ')} ended with ${status}:\n${stderr}`);
  return { seconds: (performance.now() - startedAt) / 1000, stdout, stderr };
}

/** Times `rowcall run`, and throws unless every row is ok. */
export async function timedRun(args: string[], rows: number): ReturnType<typeof timed> {
  const result = await timed(process.execPath, args);
  const { ok } = JSON.parse(result.stdout);
  if (ok !== rows) throw new Error(`Only ${ok} of ${rows} rows are ok.`);
  return result;
}

/** Like `timedRun`, with the process's peak resident memory. */
export async function measuredRun(args: string[], rows: number): Promise<{ seconds: number; megabytes: number }> {
  const printPeak = "data:text/javascript,process.on('exit',()=>console.error('peak',process.resourceUsage().maxRSS))";
  const { seconds, stderr } = await timedRun(['--import', printPeak, ...args], rows);
  return { seconds, megabytes: (Number(/peak (\d+)/.exec(stderr)?.[1]) * 1024) / 1e6 };
}

export function median(values: number[]): number {
  return values.toSorted((a, b) => a - b)[Math.floor(values.length / 2)] ?? Number.NaN;
}

export function percent(share: number, decimals = 1): string {
  return `${(share * 100).toFixed(decimals)}%`;
}
