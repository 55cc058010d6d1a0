import { resolveJob } from '../../src/job/resolve.ts';
import { countRow, emptyTally } from '../../src/output/tally.ts';
import { reviewRun } from '../../src/report/review.ts';
import { chunkStats } from '../../src/stats/stats.ts';

export const START = Date.parse('2026-03-01T09:00:00Z');

function jobWith(schema) {
  return resolveJob({ name: 'triage', model: 'openai/gpt-4o-mini', prompt: '{{text}}', ...(schema && { schema }) });
}

/** The result of row number `row`: ok with `value`, unless `changes` say otherwise. */
export function resultOf(row, value, { meta, ...changes } = {}) {
  return {
    status: changes.error ? 'error' : 'ok',
    value,
    error: null,
    calls: 1,
    ...changes,
    meta: {
      source: 'tickets.csv',
      row,
      answered_at: START + row * 10 + (meta?.latency_ms ?? 100 + (row % 100)),
      model: 'gpt-4o-mini-2024-07-18',
      prompt_version: 'v1',
      input_tokens: 30,
      output_tokens: 5,
      cost_usd: 0.002,
      latency_ms: 100 + (row % 100),
      ...meta,
    },
  };
}

export const failure = (kind, message = 'It failed.') => ({ error: { kind, message, http_status: null, raw: null } });

/** Through JSON, as a chunk's statistics are stored. */
export async function statsOf(results, { type = 'text', schema, textOf = (row) => `ticket ${row}` } = {}) {
  const inputsOf = async (indexes) => indexes.map((index) => ({ text: textOf(results[index].meta.row) }));
  return JSON.parse(JSON.stringify(await chunkStats(jobWith(schema), type, results, inputsOf)));
}

export const rowsUpTo = (count, make) => Array.from({ length: count }, (_, index) => make(index + 1));

export function summaryOf(run, results, changes = {}) {
  const tally = emptyTally();
  for (const result of results) countRow(tally, result);
  const times = { started_at: new Date(START).toISOString(), ended_at: new Date(START + 60_000).toISOString() };
  const job = { job: 'triage', model: 'openai/gpt-4o-mini', prompt_version: 'v1' };
  return {
    run,
    ...job,
    status: 'finished',
    ...times,
    rows: results.length,
    pending: 0,
    notes: [],
    ...tally,
    ...changes,
  };
}

const FLAG = { struct: [{ name: 'urgent', type: 'boolean' }] };

/** Reviews a run of 1,000 rows, `percent` of which are urgent. */
export async function reviewFlags(objects, out, run, percent, changes) {
  const results = rowsUpTo(1000, (row) => resultOf(row, { urgent: row % 100 < percent }));
  return reviewRun(objects, out, summaryOf(run, results, changes), await statsOf(results, { type: FLAG }));
}
