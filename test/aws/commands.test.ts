import { execFile } from 'node:child_process';
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, test, vi } from 'vitest';
import { Executions } from '../../src/aws/executions.ts';
import { S3Store } from '../../src/stores/aws/s3.ts';
import { downloadOutput, expectAnswered, texts } from '../aws-faults/cloud.ts';
import { LOCALSTACK_TIMEOUT_MS } from '../support/localstack.ts';
import { sharedDeployment } from '../support/localstack-deployment.ts';
import { PROJECT, scratchFolder } from '../support/scratch.ts';

const TIMEOUT_MS = 600_000;
const csvOf = (rows) => `text\n${rows.join('\n')}\n`;
const until = (condition) => vi.waitUntil(condition, { timeout: TIMEOUT_MS / 2, interval: 200 });

let deployment;
beforeAll(async () => {
  deployment = await sharedDeployment();
}, LOCALSTACK_TIMEOUT_MS);

/** A user in a folder of their own, with one of the deployed jobs. */
function userOf(job) {
  const cwd = scratchFolder();
  const objects = new S3Store();
  const aws = (...words) => {
    let child;
    const ended = new Promise((resolve) => {
      const options = { cwd, env: { ...process.env, ...deployment.env }, timeout: TIMEOUT_MS };
      child = execFile(
        process.execPath,
        [join(PROJECT, 'dist/cli.js'), 'aws', ...words],
        options,
        (_, stdout, stderr) => resolve({ exit: child.exitCode, stdout, stderr }),
      );
    });
    return Object.assign(ended, { child });
  };
  return {
    aws,
    objects,
    simulator: deployment.simulatorOf(job),
    output: () => downloadOutput(objects, `s3://${deployment.bucket}/output/${job}`),
    write(name, text) {
      mkdirSync(join(cwd, name, '..'), { recursive: true });
      writeFileSync(join(cwd, name), text);
    },
    /** The exit status, with what was printed as JSON. */
    async json(...words) {
      const { exit, stdout, stderr } = await aws(...words, '--json');
      if (!stdout) throw new Error(stderr);
      return { exit, ...JSON.parse(stdout) };
    },
  };
}

describe('rowcall aws', { timeout: TIMEOUT_MS }, () => {
  test('submit uploads a folder as one run, retries its failed rows, and overwrites from S3 in place', async () => {
    const { aws, json, write, objects, simulator, output } = userOf('cli');
    const long = 'long '.repeat(200).trim();
    write('data/a b+c.csv', csvOf(texts(5, 'a')));
    write('data/more/d.csv', csvOf([long]));
    await simulator.configure({ contextTokens: 100 });

    const first = await aws('submit', 'data', '--job', 'cli');
    expect(first).toMatchObject({ exit: 0, stdout: expect.stringContaining('6: 5 ok, 1 error') });
    expect(first.stderr).toContain(`Uploading 2 files to s3://${deployment.bucket}/input/cli/`);

    await simulator.configure({ contextTokens: null });
    const retry = await json('submit', 'data', '--job', 'cli', '--retry-failed');
    expect(retry).toMatchObject({ exit: 0, status: 'finished', ok: 6, calls: 1 });
    expectAnswered(await output(), [...texts(5, 'a'), long]);
    expect(await json('resume', retry.run)).toEqual(retry);
    expect(await aws('cancel', retry.run)).toMatchObject({ exit: 2, stderr: expect.stringContaining('has finished') });

    await objects.put('s3://lake/cli/x.csv', csvOf(texts(3, 'a')));
    await objects.put('s3://lake/cli/y.csv', csvOf(texts(9, 'y')));
    const inPlace = await json('submit', 's3://lake/cli/', '--job', 'cli', '--overwrite', '--limit', '5');
    expect(inPlace).toMatchObject({ exit: 0, rows: 5, ok: 5, calls: 2 });
    expectAnswered(await output(), [...texts(3, 'a'), ...texts(2, 'y')]);
    expect(await simulator.bill()).toMatchObject({ billed: 8, billedTwice: 0 });

    // The uploads started no runs of their own.
    const runs = await new Executions(deployment.stateMachineArn).recent(100);
    expect(runs.filter((run) => /^cli-\w{16}$/.test(run))).toHaveLength(3);
    expect((await aws('status')).stdout).toMatch(new RegExp(`${inPlace.run} +finished .* s3://lake/cli/`));
  });

  test('a run pauses, is resumed, outlives Ctrl-C, is cancelled, and finishes under one id', async () => {
    const { aws, json, write, simulator, output } = userOf('cli-pause');
    const rows = texts(200);
    write('a.csv', csvOf(rows));
    await simulator.configure({ outage: 'no_credit' });
    const run = (await aws('submit', 'a.csv', '--job', 'cli-pause', '--overwrite', '--detach')).stdout.trim();
    const paused = await aws('status', run, '--follow');
    expect(paused.exit).toBe(3);
    expect(paused.stderr).toMatch(new RegExp(`paused.*credit.*"rowcall aws resume ${run}"`, 's'));

    await simulator.configure({ outage: null, latencyMs: 2000 });
    const watching = aws('resume', run);
    await until(async () => (await simulator.bill()).billed > 0);
    watching.child.kill('SIGINT');
    expect(await watching).toMatchObject({ exit: 130, stderr: expect.stringContaining('The run goes on in AWS') });
    expect(await json('status', run)).toMatchObject({ exit: 0, run, status: 'running', rows: 200 });
    expect(await aws('resume', run)).toMatchObject({ exit: 2, stderr: expect.stringContaining('still running') });

    expect(await json('cancel', run)).toMatchObject({ exit: 0, run, status: 'interrupted', rows: 200 });
    // A worker that stops writes the rows that it has.
    await until(async () => (await output()).length > 0);
    const { billed, inFlight } = await simulator.bill();
    expect([(await output()).length, inFlight]).toEqual([billed, 0]);
    expect(billed).toBeLessThan(200);

    await simulator.configure({ latencyMs: 0 });
    expect(await json('resume', run)).toMatchObject({ exit: 0, run, status: 'finished', ok: 200, calls: 200 });
    expectAnswered(await output(), rows);
    expect(await simulator.bill()).toMatchObject({ billed: 200, billedTwice: 0 });
  });

  test('cancel also cancels the pending batches, even of a run that was stopped in the console', async () => {
    const { json, write, simulator } = userOf('cli-batch');
    write('a.csv', csvOf(texts(5)));
    await simulator.configure({ batchMs: 3_600_000 });
    const { run } = await json('submit', 'a.csv', '--job', 'cli-batch', '--detach');
    await until(async () => (await simulator.bill()).batches > 0);
    const executions = new Executions(deployment.stateMachineArn);
    await executions.stop(await executions.find(run), 'By hand.');
    expect(await json('status', run, '--follow')).toMatchObject({ exit: 130, status: 'interrupted', rows: 5, done: 0 });

    await simulator.configure({ outage: 'bad_key' });
    expect(await json('cancel', run)).toMatchObject({ exit: 1, notes: [expect.stringContaining('not be cancelled')] });
    await simulator.configure({ outage: null });
    expect(await json('cancel', run)).toMatchObject({ exit: 0, status: 'interrupted', pending: 5 });
    const { data } = await (await fetch(`${deployment.simulators['cli-batch']}/batches`)).json();
    expect(data.map(({ status }) => status)).toEqual(['cancelled']);
  });

  test('a bad file fails its run with the cause', async () => {
    const { aws, write } = userOf('cli-batch');
    write('bad.csv', 'other\n1\n');
    const { exit, stderr } = await aws('submit', 'bad.csv', '--job', 'cli-batch');
    expect([exit, stderr]).toEqual([1, expect.stringMatching(/The run failed\..*bad\.csv.*text/)]);
  });

  test.each([
    [['submit', 'a.csv', '--job', 'nope'], /No job named "nope" is deployed\. Give --job one of: .*cli-pause/],
    [['submit', 'a.csv'], /Several jobs are deployed/],
    [['submit', 'missing.csv', '--job', 'cli'], /missing\.csv: there is no such file/],
    [['submit', 'a.csv', '--retry-failed', '--overwrite'], /Give one of them/],
    [['status', '--stack', 'Nope'], /There is no stack named Nope in us-east-1/],
    [['status', '--stack', 'Rowcall/Other'], /holds no Rowcall construct/],
    [['resume', 'no:such/run', '--stack', 'Rowcall/Rowcall'], /There is no run no:such\/run/],
    [['cancel', 'cli-0123456789abcdef'], /There is no run cli-0123456789abcdef/],
  ])('%j is refused', async (words, message) => {
    expect(await userOf('cli').aws(...words)).toEqual({ exit: 2, stdout: '', stderr: expect.stringMatching(message) });
  });
});
