import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { readChunks } from '../src/input/read.ts';
import { FileStore } from '../src/stores/local/files.ts';
import type { ObjectInfo } from '../src/stores/object-store.ts';
import {
  CLI,
  type Figure,
  jobFor,
  median,
  prepareRun,
  shortMessage,
  timed,
  timedRun,
  withProvider,
} from './harness.ts';

const SHAPES: Record<string, (row: number) => string> = {
  'text, some of it quoted': (row) =>
    `${row},${row % 4 ? shortMessage(row) : `"Hello,\n${shortMessage(row)}"`},US,new\n`,
  'short cells': (row) => `${row},0.${row % 777},US,2024-01-02\n`,
  'short cells, all quoted, CRLF': (row) => `"${row}","0.${row % 777}","US","2024-01-02"\r\n`,
};

/** From the file to encoded chunks. */
export async function* splitting(): AsyncGenerator<Figure> {
  const folder = mkdtempSync(join(tmpdir(), 'rowcall-bench-'));
  const [files, path] = [new FileStore(), join(folder, 'rows.csv')];
  const options = { input: {}, referenced: [], rowsPerChunk: () => 10_000, maxChunkBytes: 2 ** 24, warn: console.warn };
  try {
    for (const [shape, lineOf] of Object.entries(SHAPES)) {
      writeFileSync(path, `a,b,c,d\n${Array.from({ length: 1_000_000 }, (_, row) => lineOf(row)).join('')}`);
      const source = { object: (await files.stat(path)) as ObjectInfo, partition: {} };
      const rates: number[] = [];
      while (rates.length < 3) {
        const startedAt = performance.now();
        let rows = 0;
        for await (const { rowCount } of readChunks(files, source, options)) rows += rowCount;
        if (rows !== 1_000_000) throw new Error(`${rows} rows were read.`);
        rates.push(source.object.size / 1000 / (performance.now() - startedAt));
      }
      const rate = median(rates);
      yield {
        workload: `Splitting CSV: ${shape}`,
        result: `${rate.toFixed(0)} MB/s`,
        target: '≥ 30 MB/s',
        met: rate >= 30,
      };
    }
  } finally {
    rmSync(folder, { recursive: true });
  }
}

export async function* sql(): AsyncGenerator<Figure> {
  const rows = 10_000;
  for (const latencyMs of [0, 100]) {
    const [runs, queries]: [number[], number[]] = [[], []];
    while (runs.length < 3) {
      await withProvider({ latencyMs }, async (provider, folder) => {
        runs.push((await timedRun(prepareRun(folder, jobFor(provider), rows), rows)).seconds);
        const query = `SELECT *, ai_query('openai/gpt-4o-mini', message) AS answer FROM '${join(folder, 'rows.csv')}'`;
        const flags = ['--base-url', provider.url, '--max-tokens', '16', '--state', join(folder, 'sql')];
        queries.push(
          (await timed(process.execPath, [CLI, 'sql', query, ...flags, '--out', join(folder, 'a.parquet')])).seconds,
        );
        if ((await provider.bill()).billed !== rows * 2) throw new Error('The query did not buy each row once.');
      });
    }
    const ratio = median(queries) / median(runs);
    yield {
      workload: `\`rowcall sql\` against \`rowcall run\`, 10,000 rows at ${latencyMs} ms`,
      result: `${median(queries).toFixed(1)} s against ${median(runs).toFixed(1)} s, ${ratio.toFixed(2)}×`,
      target: '≤ 1.5×',
      met: ratio <= 1.5,
    };
  }
}
