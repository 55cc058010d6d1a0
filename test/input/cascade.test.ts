import { join } from 'node:path';
import { expect, test } from 'vitest';
import { readJobFile } from '../../src/job/load.ts';
import { run } from '../../src/steps/local/run.ts';
import { readOutput } from '../support/duckdb.ts';
import { PROJECT, scratchFolder } from '../support/scratch.ts';
import { simulatorFor } from '../support/simulator.ts';
import { save } from './support.ts';

test('the example sends only the rows that its filter flags to a batch, and keeps every row', async () => {
  const folder = scratchFolder();
  const simulator = await simulatorFor({ batchMs: 0 });
  const example = (name) => join(PROJECT, 'examples', name);
  const [screened, reviewed, state] = ['screened', 'reviewed', 'state'].map((name) => join(folder, name));

  await run({ job: example('cascade/screen.yaml'), input: example('data/tickets.csv'), out: screened, state });
  const job = readJobFile(example('cascade/review.yaml'), { baseUrl: simulator.url });
  const summary = await run({ job, input: screened, out: reviewed, state });

  const before = await readOutput(screened);
  const after = await readOutput(reviewed);
  expect(after).toMatchObject(before);
  const flagged = before.filter(({ screen }) => screen?.score >= 0.25);
  expect(flagged.length).toBeGreaterThan(2);
  expect(after.filter(({ review }) => review?.reason)).toMatchObject(flagged);
  expect(summary).toMatchObject({ status: 'finished', ok: flagged.length, skipped: before.length - flagged.length });
  expect(simulator.bill()).toMatchObject({ billed: flagged.length, batches: 1 });
});

test('a mistake in where is refused before any call, and a bad cell is one error row', async () => {
  const simulator = await simulatorFor();
  const input = save('a.csv', 'text,score\na,0.9\nb,\nc,high\nd,0.1\n');
  const [out, state] = [scratchFolder(), scratchFolder()];
  const runWhere = (where) =>
    run({ job: { model: 'vllm/m', baseUrl: simulator.url, prompt: '{{text}}', where }, input, out, state });

  await expect(runWhere('scroe > 0.5')).rejects.toThrow(/no column "scroe"/);
  await runWhere('score > 0.5');
  const statuses = (await readOutput(out)).map((row) => row.response_status);
  expect([statuses, simulator.bill().billed]).toEqual([['ok', 'skipped', 'error', 'skipped'], 1]);
});
