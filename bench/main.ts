import { readFileSync, writeFileSync } from 'node:fs';
import { cpus } from 'node:os';
import { resolve } from 'node:path';
import { Command } from 'commander';
import { awsCost } from './aws-cost.ts';
import { chaos } from './chaos.ts';
import { banking77, banking77Seeds } from './distill/distill.ts';
import {
  burstOfUploads,
  cascade,
  dayOfUploads,
  hourOfUploads,
  largePrefix,
  localFiles,
  loneUpload,
  smallPrefix,
} from './files.ts';
import type { Figure } from './harness.ts';
import { histories } from './histories.ts';
import { splitting, sql } from './input.ts';
import { largeReplies } from './memory.ts';
import { largeFleet, learnedTokens, queueingServer, slowCalls } from './pace.ts';
import { pictures } from './pictures.ts';
import { fleets, halving, oneProcess } from './quota.ts';
import { replicas } from './replicas.ts';
import { scaling, startUp, thousandCalls, throughput } from './speed.ts';

type Benchmark = (withPeer: boolean) => AsyncGenerator<Figure>;

/** Each table of the docs, and its benchmarks. Lanes run side by side, so only those that leave the CPU idle get two. */
const TABLES: Record<string, { page: string; lanes: Record<string, Benchmark>[] }> = {
  quota: { page: 'performance.md', lanes: [{ oneProcess, halving }, { fleets }] },
  pace: { page: 'performance.md', lanes: [{ slowCalls, queueingServer, largeFleet, learnedTokens }] },
  memory: { page: 'performance.md', lanes: [{ largeReplies }] },
  speed: {
    page: 'performance.md',
    lanes: [{ thousandCalls, throughput, scaling, startUp, splitting, sql, replicas, awsCost }],
  },
  pictures: { page: 'media.md', lanes: [{ pictures: () => pictures(count) }] },
  files: {
    page: 'scale.md',
    lanes: [{ localFiles, smallPrefix, largePrefix, loneUpload, hourOfUploads, dayOfUploads, burstOfUploads, cascade }],
  },
  distill: { page: 'distill.md', lanes: [{ banking77, banking77Seeds }] },
  chaos: { page: 'reliability.md', lanes: [{ chaos }] },
  histories: {
    page: 'reliability.md',
    lanes: [{ histories: () => histories({ count, ...command.opts<{ seed: number }>() }) }],
  },
};

const command: Command = new Command('npm run bench --')
  .argument(
    '[names...]',
    'tables to measure and write to the docs, or single benchmarks to print (default: all tables). A number is the count of histories or pictures',
  )
  .option('--peer', 'run lm-deluge too, which needs Python')
  .option('--seed <number>', 'the seed of the first history', Number, 1)
  .option('--processes <number>', 'how many play histories (default: one a core)', Number)
  .parse();
const isCount = (arg: string): boolean => /^\d+$/.test(arg);
const count = Number(command.args.find(isCount) ?? 10_000);
const wanted = (name: string): boolean => command.args.includes(name);
const withPeer = command.opts<{ peer?: boolean }>().peer === true;

const known = Object.entries(TABLES).flatMap(([table, { lanes }]) => [table, ...lanes.flatMap(Object.keys)]);
const unknown = command.args.find((name) => !known.includes(name) && !isCount(name));
if (unknown) command.error(`There is no benchmark "${unknown}". Choose from: ${[...new Set(known)].join(', ')}.`);

for (const [table, { page, lanes }] of Object.entries(TABLES)) {
  const whole = command.args.length === 0 || wanted(table);
  const rows = await Promise.all(lanes.map((lane) => runLane(lane, whole)));
  if (whole) writeTable(page, table, rows.flat());
}

async function runLane(lane: Record<string, Benchmark>, whole: boolean): Promise<string[]> {
  const rows: string[] = [];
  for (const [name, benchmark] of Object.entries(lane)) {
    if (!whole && !wanted(name)) continue;
    for await (const { workload, result, target, met } of benchmark(withPeer)) {
      rows.push(`| ${workload} | ${result} | ${target} | ${met ? 'yes' : '**no**'} |`);
      console.log(rows.at(-1));
      if (!met) process.exitCode = 1;
    }
  }
  return rows;
}

function writeTable(page: string, table: string, rows: string[]): void {
  const path = resolve(import.meta.dirname, '../docs', page);
  const machine = `${cpus().length} cores (${cpus()[0]?.model.trim()}), ${process.platform}, Node ${process.versions.node}`;
  const lines = ['| Workload | Result | Target | Met |', '|---|---|---|---|', ...rows, '', `Measured on ${machine}.`];
  const section = new RegExp(`(?<=<!-- bench:${table} -->\\n)[^]*?(?=<!-- /bench -->)`);
  writeFileSync(
    path,
    readFileSync(path, 'utf8').replace(section, () => `${lines.join('\n')}\n`),
  );
}
