import { hash } from 'node:crypto';
import { pdfOf, pngOf } from '../../examples/receipts/print.js';
import { syntheticText } from '../../src/simulator/provider/answer.ts';
import { readOutput } from '../support/duckdb.ts';
import { workbench } from '../support/runs.ts';

export const png = (label) => pngOf([String(label)]);
export const pdf = (label) => pdfOf([String(label)]);
export const dataUri = (bytes, type = 'image/png') => `data:${type};base64,${bytes.toString('base64')}`;

/** The simulator's answer to a prompt made of these texts and files. */
export function answerTo(...pieces) {
  return syntheticText(
    pieces.map((piece) => (Buffer.isBuffer(piece) ? `[file ${hash('md5', piece)}]` : piece)).join(''),
  );
}

/** A workbench whose job attaches the column `photo` of `data/rows.jsonl`. */
export async function photoBench(settings = {}) {
  const bench = await workbench(0, settings);
  const warnings = [];
  const input = bench.write('data/rows.jsonl', '');
  return {
    ...bench,
    input,
    warnings,
    billed: () => bench.simulator.bill().billed,
    setRows: (rows) => bench.write('data/rows.jsonl', rows.map((row) => `${JSON.stringify(row)}\n`).join('')),
    run: (keys = {}, options = {}) =>
      bench.run(
        { prompt: 'See {{photo | file}}', maxErrorRate: 1, ...keys },
        { input, onWarning: (message) => warnings.push(message), ...options },
      ),
    /** Each row's answer, its error's message, or `skipped`. */
    results: async (out = bench.out) =>
      (await readOutput(out, 'coalesce(response, response_error.message, response_status) AS result')).map(
        ({ result }) => result,
      ),
  };
}
