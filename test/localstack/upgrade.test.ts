import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { App, Stack } from 'aws-cdk-lib';
import { expect, test } from 'vitest';
import { deploySynthesised, storeKeys } from '../../localstack/deploy.ts';
import { readOutput } from '../support/duckdb.ts';
import { echoProject, NO_CREDIT } from '../support/echo.ts';
import { LOCALSTACK_TIMEOUT_MS, sharedLocalStack, sharedService } from '../support/localstack.ts';
import { builtRelease } from '../support/release.ts';
import { PROJECT, scratchFolder } from '../support/scratch.ts';
import { csvOf, userOf } from './runs.ts';

const STACK = 'Upgraded';
const KEY = 'sk-stored-under-0.1.0';

/** Deploys the construct of the package in the folder `release`. */
async function deployFrom(release, endpoint, job) {
  const { Rowcall } = await import(join(release, 'dist/cdk.js'));
  const app = new App({ outdir: scratchFolder() });
  new Rowcall(new Stack(app, STACK), 'Rowcall', { jobs: [{ job }] });
  return deploySynthesised(endpoint, app.synth().directory);
}

async function aws(...words) {
  const command = [join(PROJECT, 'dist/cli.js'), 'aws', ...words, '--stack', STACK, '--json'];
  return JSON.parse((await promisify(execFile)(process.execPath, command)).stdout);
}

test(
  'a stack of 0.1.0 is updated in place, its paused run resumes, and no answer is bought again',
  async (context) => {
    const release = await builtRelease(context, '0.1.0');
    const [{ endpoint }, provider] = await Promise.all([
      sharedLocalStack(),
      echoProject(),
      sharedService('bootstrapped'),
    ]);
    const job = provider.model({ name: 'echo', limits: { concurrency: 1 } });
    const bought = [];
    let credit = 5;
    provider.refuse = (prompt) => (bought.length < credit ? void bought.push(prompt) : NO_CREDIT);

    const before = await deployFrom(release, endpoint, job);
    await storeKeys(endpoint, before, { OPENAI_API_KEY: KEY });
    const user = userOf({ ...before, stack: STACK, folder: scratchFolder() });
    const finished = await user.process('echo', 'finished.csv', csvOf('finished', 3));
    expect(finished.summary).toMatchObject({ status: 'finished', ok: 3 });
    const paused = await user.process('echo', 'paused.csv', csvOf('paused', 4));
    expect(paused.summary).toMatchObject({ status: 'paused' });
    expect(bought).toHaveLength(5);

    const after = await deployFrom(PROJECT, endpoint, job);
    expect(after).toEqual(before);

    credit = Infinity;
    provider.requests.length = 0;
    const resumed = await aws('resume', `s3://${after.bucket}/input/echo/paused.csv`);
    expect(resumed).toMatchObject({ run: paused.run, status: 'finished', ok: 4 });
    expect(provider.requests.map(({ headers }) => headers.authorization)).toEqual(Array(2).fill(`Bearer ${KEY}`));

    // A file with one more row, and a copy of another. Only that row is new.
    const [longer, copy] = await Promise.all([
      user.process('echo', 'finished.csv', csvOf('finished', 4)),
      user.process('echo', 'copy.csv', csvOf('paused', 4)),
    ]);
    expect([longer.status, copy.status]).toEqual(['SUCCEEDED', 'SUCCEEDED']);

    const textsOf = (label) => [0, 1, 2, 3].map((row) => `${label} ${row}`);
    expect(bought.toSorted()).toEqual(['finished', 'paused'].flatMap(textsOf));
    const rows = await readOutput(await user.download('echo'), 'text, response');
    expect(rows.map(({ text }) => text).sort()).toEqual(['finished', 'paused', 'paused'].flatMap(textsOf).sort());
    expect(rows.filter(({ text, response }) => text !== response)).toEqual([]);
  },
  LOCALSTACK_TIMEOUT_MS,
);
