import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, vi } from 'vitest';
import { accountName } from '../../src/budget/spend.ts';
import { systemClock } from '../../src/clock.ts';
import { resolveJob } from '../../src/job/resolve.ts';
import { readManifest } from '../../src/output/manifest.ts';
import { withLocalContext } from '../../src/steps/local/context.ts';
import { newRunId, runSteps } from '../../src/steps/local/run.ts';
import { readNote } from '../../src/stores/notes.ts';
import { withBucketIn } from '../support/bucket-in-folder.ts';
import { query } from '../support/duckdb.ts';
import { scratchFolder } from '../support/scratch.ts';
import { answerSql, simulatorFor } from '../support/simulator.ts';

const KEY = 'sk-batch-test-0123456789';
const BEDROCK = { roleArn: 'arn:aws:iam::000000000000:role/batch', location: 's3://bucket/batches' };
export const VERTEX_TOKEN = { authorization: 'Bearer ${VERTEX_API_KEY}' };

export const PROVIDERS = {
  openai: { model: 'openai/gpt-4o-mini' },
  azure: { model: 'azure/gpt-4o-mini' },
  anthropic: { model: 'anthropic/claude-haiku-4-5' },
  gemini: { model: 'gemini/gemini-2.5-flash' },
  bedrock: { model: 'bedrock/amazon.nova-lite-v1:0', batch: BEDROCK },
  vertex: { model: 'vertex/gemini-2.5-flash', batch: { location: 'gs://bucket/batches' }, headers: VERTEX_TOKEN },
};

export function writeRows(file, count, text = (row) => `row ${row}`) {
  writeFileSync(
    file,
    `id,text\n${Array.from({ length: count }, (_, index) => `${index + 1},${text(index + 1)}\n`).join('')}`,
  );
}

/** Checks that each row is there once, in order, and that each answer is the one to its row's prompt. */
export async function expectRows(out, rows, ok = rows) {
  const [counts] = await query(`
    SELECT count(*)::int AS rows, count(*) FILTER (id::int = place)::int AS in_order,
           count(*) FILTER (response = ${answerSql("'Say ' || text")})::int AS ok
    FROM (SELECT *, row_number() OVER () AS place FROM read_parquet('${out}/part-*.parquet'))`);
  expect(counts).toEqual({ rows, in_order: rows, ok });
}

/**
 * A job in batch mode, its input and a simulator, on a clock that skips the batch step's waits.
 * The simulator's timers fire when that clock reaches them, so a batch can take a day.
 */
export async function batchRig({ provider = 'openai', rows = 200, text, job: jobKeys, ...settings } = {}) {
  const folder = scratchFolder();
  const [input, out, state] = ['rows.csv', 'out', 'state'].map((name) => join(folder, name));
  writeRows(input, rows, text);
  // Bedrock's requests are signed, and the simulator checks them against its key.
  vi.stubEnv('AWS_SECRET_ACCESS_KEY', KEY);
  onTestFinished(() => vi.unstubAllEnvs());

  let skipped = 0;
  const timers = new Set();
  const now = () => Date.now() + skipped;
  const skip = (ms) => {
    skipped += ms;
    for (const timer of timers) if (timer.at <= now() && timers.delete(timer)) timer.callback();
  };
  function after(ms, callback) {
    const timer = { at: now() + ms, callback };
    timers.add(timer);
    return () => timers.delete(timer);
  }

  const objects = withBucketIn(join(folder, 's3'));
  const simulator = await simulatorFor({ apiKey: KEY, objects, clock: { now, after }, ...settings });
  const definition = {
    name: 'say',
    prompt: 'Say {{text}}',
    mode: 'batch',
    baseUrl: simulator.url,
    ...PROVIDERS[provider],
    ...jobKeys,
  };
  const warnings = [];
  const secrets = { key: KEY, variables: {} };

  /** `onWait` is called at each of the step's waits. */
  async function withContext({ job, signal, onWait }, action) {
    const options = { state, signal, onWarning: (message) => warnings.push(message) };
    return withLocalContext(await resolveJob({ ...definition, ...job }), options, (context) => {
      let hasWorker = false;
      const clock = {
        now,
        after(ms, callback) {
          if (hasWorker || ms < 1000) return systemClock.after(ms, callback);
          onWait?.(ms);
          skip(ms);
          return systemClock.after(1, callback);
        },
      };
      // A worker's heartbeats must not make time fly.
      const lease = context.ledger.lease.bind(context.ledger);
      context.ledger.lease = (owner, ...rest) => {
        hasWorker = !owner.startsWith('batch:');
        return lease(owner, ...rest);
      };
      const get = async (name) => secrets.variables[name] ?? (name.endsWith('API_KEY') ? secrets.key : undefined);
      return action({ ...context, objects, clock, secrets: { get, refresh: async () => true, place: 'in the test' } });
    });
  }

  const request = (changes) => ({
    id: newRunId(),
    inputs: [input],
    out,
    work: join(folder, 'work'),
    maxWorkers: 1,
    ...changes,
  });
  const run = ({ job, signal, onWait, onProgress, prepare = (context) => context, ...changes } = {}) =>
    withContext({ job, signal, onWait }, (context) => runSteps(prepare(context), request(changes), onProgress));

  /** Like closing the laptop: runs until the first wait. */
  async function submitAndLeave(options) {
    const interrupt = new AbortController();
    const summary = await run({ ...options, signal: interrupt.signal, onWait: () => interrupt.abort() });
    expect(summary.status).toBe('interrupted');
  }

  /** What the output's budget counts as spent, and what it holds for pending batches. */
  const account = (at = out) =>
    withContext({}, async ({ quota }) => {
      const { total, leases } = await readNote(quota, accountName((await readManifest(objects, at)).id));
      return { total, held: Object.values(leases).reduce((sum, { held }) => sum + held, 0) };
    });

  return {
    account,
    state,
    folder,
    input,
    out,
    simulator,
    objects,
    warnings,
    secrets,
    skip,
    withContext,
    request,
    run,
    submitAndLeave,
  };
}
