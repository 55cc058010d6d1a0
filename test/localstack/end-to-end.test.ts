import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { GetTableCommand, GlueClient } from '@aws-sdk/client-glue';
import { PutSecretValueCommand, SecretsManagerClient } from '@aws-sdk/client-secrets-manager';
import { GetExecutionHistoryCommand, ListExecutionsCommand, StartExecutionCommand } from '@aws-sdk/client-sfn';
import { beforeAll, describe, test } from 'vitest';
import { executionName, requestOf, runIdFor } from '../../src/aws/execution.ts';
import { RemoteRuns } from '../../src/aws/remote-runs.ts';
import { syntheticText } from '../../src/simulator/provider/answer.ts';
import { removeFolder } from '../../src/steps/work-files.ts';
import { query, readOutput } from '../support/duckdb.ts';
import { LOCALSTACK_TIMEOUT_MS } from '../support/localstack.ts';
import { sharedDeployment } from '../support/localstack-deployment.ts';
import { outsideData, PROJECT } from '../support/scratch.ts';
import { answerSql } from '../support/simulator.ts';
import { allowedToHandler, permits } from '../support/template.ts';
import { permissionsFor, recordedCalls } from './iam.ts';
import { csvOf, RUN_TIMEOUT_MS, until, userOf } from './runs.ts';
import { KEYS } from './stack/jobs.ts';

let deployment;
let user;

beforeAll(async () => {
  deployment = await sharedDeployment();
  user = userOf(deployment);
}, LOCALSTACK_TIMEOUT_MS);

const IS_OWN_ANSWER = `response = ${answerSql(`'Classify: ' || text`)}`;

/** The processes that have worked on a job's chunks, the latest last. */
function workersOf(job) {
  const reads = recordedCalls(deployment).filter(
    ({ handler, path }) => handler === 'work.handler' && path.includes(`/work/${job}`) && path.includes('.chunk'),
  );
  return reads.map(({ pid }) => pid);
}

describe.concurrent('an upload', { timeout: RUN_TIMEOUT_MS }, () => {
  test('outlives a worker that times out', async ({ expect }) => {
    const marker = join(deployment.folder, `hung-${Date.now()}`);
    const { status } = await user.process('hangs', 'a.csv', `text,hang_once\none,\nthree,${marker}\n`);
    expect(status).toBe('SUCCEEDED');
    expect(await readOutput(await user.download('hangs'), 'response::int AS n')).toEqual([{ n: 3 }, { n: 5 }]);
    expect(new Set(workersOf('hangs')).size).toBeGreaterThan(1);
  });

  test('outlives a killed worker, and only its calls in flight are billed twice', async ({ expect }) => {
    const simulator = deployment.simulatorOf('killed');
    await simulator.configure({ latencyMs: 500 });
    const upload = await user.upload('killed', 'a.csv', csvOf('killed', 240));
    await until(async () => (await simulator.bill()).billed >= 20);
    process.kill(workersOf('killed').at(-1), 'SIGKILL');

    expect((await user.ended(upload)).summary).toMatchObject({ status: 'finished', ok: 240 });
    const rows = await readOutput(await user.download('killed'), `id::int AS id, ${IS_OWN_ANSWER} AS own`);
    expect(rows).toEqual(Array.from({ length: 240 }, (_, id) => ({ id, own: true })));
    const concurrency = 20;
    expect((await simulator.bill()).billedTwice).toBeLessThanOrEqual(concurrency);
  });

  test.for([
    ['faults', () => generatedFile()],
    ['banking', (context) => outsideData(context, 'banking77/test.csv')],
  ])('comes back whole through faults and a quota, and costs nothing again: %s', async ([job, fileOf], context) => {
    const { expect } = context;
    const file = fileOf(context);
    const simulator = deployment.simulatorOf(job);
    await simulator.configure({ faults: 0.05, rpm: 18_000, latencyMs: 50 });

    const first = await user.process(job, 'questions.csv', readFileSync(file));
    expect(first).toMatchObject({ status: 'SUCCEEDED', summary: { status: 'finished', error: 0 } });
    const out = await user.download(job);
    const input = await query(`SELECT text, true AS own FROM read_csv('${file}', all_varchar = true, header = true)`);
    expect(await readOutput(out, `text, ${IS_OWN_ANSWER} AS own`)).toEqual(input);
    expect((await query(`FROM glob('${out}/part-*')`)).length).toBeGreaterThan(1);
    expect(new Set(workersOf(job)).size).toBeGreaterThan(1);
    const bill = await simulator.bill();
    expect(bill.faults).toBeGreaterThan(0);

    const again = await user.process(job, 'questions.csv', readFileSync(file));
    expect(again.summary).toMatchObject({ status: 'finished', rows: input.length, calls: 0, cost_usd: 0 });
    expect((await simulator.bill()).requests).toBe(bill.requests);
  });

  function generatedFile() {
    const file = join(deployment.folder, 'generated.csv');
    const rows = Array.from({ length: 600 }, (_, row) => `"Où est ma ""carte"" ${row % 590}?\nIt's late, again"\n`);
    writeFileSync(file, `text\n${rows.join('')}`);
    return file;
  }

  test('waits for a slow quota in the state machine', async ({ expect }) => {
    const { summary } = await user.process('slow', 'a.csv', csvOf('slow', 2));
    expect(summary).toMatchObject({ status: 'finished', ok: 2 });
    await until(async () => (await user.logsOf('work')).some((line) => line.job === 'slow' && line.status === 'wait'));
  });

  test('among many at once is gathered with them, shares their quota, and is not held up by a bad one', async ({
    expect,
  }) => {
    const bodies = Array.from({ length: 24 }, (_, file) =>
      file === 12 ? 'body\nno text\n' : csvOf(`crowd ${file}`, 5),
    );
    const runs = await Promise.all(bodies.map((body, file) => user.process('crowd', `${file}.csv`, body)));
    const [bad] = runs.splice(12, 1);
    expect(bad).toMatchObject({ status: 'FAILED', cause: expect.stringMatching(/12\.csv.*text/s) });
    const summaries = [...new Map(runs.map(({ run, summary }) => [run, summary])).values()];
    expect(summaries.length).toBeLessThan(12);
    expect(summaries.map(({ status }) => status)).toEqual(summaries.map(() => 'finished'));
    expect(summaries.reduce((sum, { ok }) => sum + ok, 0)).toBe(23 * 5);
    expect(await readOutput(await user.download('crowd'), `${IS_OWN_ANSWER} AS own`)).toEqual(
      Array(23 * 5).fill({ own: true }),
    );
    const traced = await new RemoteRuns(deployment).find(`s3://${deployment.bucket}/input/crowd/23.csv`);
    expect(traced.input.run).toBe(runs.at(-1).run);

    // By the workers' own clocks, since a simulator on a busy machine sees calls arrive in bunches.
    const sentAt = '(epoch_ms(response_meta.answered_at) - response_meta.latency_ms)::double AS at';
    const sent = (await readOutput(await user.download('crowd'), sentAt)).map(({ at }) => at);
    const inThreeSeconds = sent.map((start) => sent.filter((at) => at >= start && at < start + 3000).length);
    const [perSecond, burst] = [10, 10];
    expect(Math.max(...inThreeSeconds)).toBeLessThanOrEqual(3 * perSecond + burst);
  });

  test('goes on when the key is rotated under it', async ({ expect }) => {
    const simulator = deployment.simulatorOf('rotated');
    await simulator.configure({ apiKey: KEYS.ROTATING_KEY, latencyMs: 500 });
    const upload = await user.upload('rotated', 'a.csv', csvOf('rotated', 100));
    await until(async () => (await simulator.bill()).billed >= 5);

    const SecretString = JSON.stringify({ ...KEYS, ROTATING_KEY: 'sk-test-new' });
    const SecretId = deployment.outputs.RowcallSecretArn;
    await new SecretsManagerClient().send(new PutSecretValueCommand({ SecretId, SecretString }));
    await simulator.configure({ apiKey: 'sk-test-new' });
    expect((await simulator.bill()).billed).toBeLessThan(100);
    expect((await user.ended(upload)).summary).toMatchObject({ status: 'finished', ok: 100 });
  });

  test('pauses when the credit is spent, and a new execution finishes the same run', async ({ expect }) => {
    const simulator = deployment.simulatorOf('paused');
    await simulator.configure({ outage: 'no_credit' });
    const upload = await user.upload('paused', 'a.csv', csvOf('paused', 30));
    const paused = await user.ended(upload);
    expect(paused).toMatchObject({ status: 'FAILED', error: 'Rowcall.Paused', cause: paused.summary.cause });
    expect(paused.cause).toMatch(/credit|quota/i);
    expect(paused.summary).toMatchObject({ status: 'paused', error: 0, pending: 30 });

    await simulator.configure({ outage: null });
    const name = executionName(upload.run, 2);
    const input = JSON.stringify({ ...JSON.parse(paused.input), attempt: 2 });
    await user.sfn.send(new StartExecutionCommand({ stateMachineArn: paused.stateMachineArn, name, input }));
    expect((await user.ended(upload, name)).summary).toMatchObject({ status: 'finished', run: upload.run, ok: 30 });
  });

  test('under an odd key starts one run, however often its event comes', async ({ expect }) => {
    const upload = await user.upload('plain', 'sub folder/a b+c%20é.csv', csvOf('odd', 3));
    const { run, summary } = await user.ended(upload);
    expect(summary).toMatchObject({ status: 'finished', ok: 3 });

    // LocalStack encoded the key. AWS may not.
    const event = { detail: { object: { key: upload.key, 'version-id': upload.version } } };
    expect(await user.invoke('start', event)).toBeNull();
    await until(async () =>
      (await user.logsOf('start')).some((l) => l.upload === upload.run && l.message === 'already started'),
    );
    const { executions } = await user.sfn.send(
      new ListExecutionsCommand({ stateMachineArn: deployment.stateMachineArn }),
    );
    expect(executions.filter(({ name }) => name.startsWith(run) || name.startsWith(upload.run))).toHaveLength(1);
  });

  test.for(['_SUCCESS', 'folder/', '.DS_Store'])('of %s starts nothing', async (name, { expect }) => {
    const { key, version, run } = await user.upload('plain', name, Buffer.alloc(0));
    expect(await user.invoke('start', { detail: { object: { key, 'version-id': version } } })).toBeNull();
    expect(await user.describe(run)).toBeUndefined();
  });

  test.for([
    ['a file without the column', 'plain', 'id,body\n1,private words\n', /bad\.csv.*"?text"?/s],
    ['an unknown job', 'no such job', csvOf('unknown', 1), /No job named "no such job".*one of: pii/],
  ])('of %s fails with a readable cause and leaves a summary', async ([, job, body, cause], { expect }) => {
    const execution = await user.process(job, 'bad.csv', body);
    expect(execution).toMatchObject({ status: 'FAILED', error: 'Rowcall.Failed', cause: expect.stringMatching(cause) });
    expect(execution.summary).toMatchObject({ status: 'failed', job, cause: execution.cause });
  });

  test("fails with a worker's own error when retries do not mend it", async ({ expect }) => {
    const simulator = deployment.simulatorOf('damaged');
    await simulator.configure({ latencyMs: 1000 });
    const upload = await user.upload('damaged', 'a.csv', csvOf('damaged', 1001));
    await until(async () => (await simulator.bill()).requests > 0);
    await removeFolder(user.objects, `${requestOf(deployment.bucket, upload).work}/sources`);
    await simulator.configure({ latencyMs: 0 });

    const { cause, summary } = await user.ended(upload);
    expect(cause).toMatch(/^EnvironmentError: The work file \S+ has expired or was removed/);
    expect(summary).toMatchObject({ status: 'failed', cause });
  });

  test('whose batches cannot be cancelled says so, in the execution and in the summary', async ({ expect }) => {
    const execution = { job: 'plain', run: 'uncancelled', inputs: [], cancel: true };
    const failure = { Error: 'EnvironmentError', Cause: JSON.stringify({ errorMessage: 'The provider is down.' }) };
    const outcome = await user.invoke('finish', { state: { execution, failure, stopKey: 'work/_stops/none.json' } });
    const Cause = 'EnvironmentError: The provider is down.';
    expect(outcome).toMatchObject({ status: 'interrupted', failure: { Error: 'Rowcall.Failed', Cause } });
    expect(JSON.parse(Buffer.from((await user.objects.get(outcome.summary)).bytes).toString()).notes).toEqual([Cause]);
  });

  test('to the example job gives a struct', async ({ expect }) => {
    const { summary } = await user.process(
      'pii',
      'tickets.csv',
      readFileSync(join(PROJECT, 'examples/data/tickets.csv')),
    );
    expect(summary).toMatchObject({ status: 'finished', ok: 19, skipped: 1, cost_usd: expect.any(Number) });
    const rows = await readOutput(await user.download('pii'), 'response.has_pii');
    expect(rows.filter(({ has_pii }) => typeof has_pii === 'boolean')).toHaveLength(summary.ok);
    const report = `s3://${deployment.bucket}/output/pii/_rowcall/runs/${summary.run}/report.html`;
    expect(await user.objects.stat(report)).toBeDefined();
  });

  // Each of these loads a part of the bundle that no other test does.
  test.for([
    ['bedrock', 'a.csv.gz', gzipSync('text\nsigned\n'), IS_OWN_ANSWER],
    [
      'embed',
      'a.csv',
      Buffer.from('text\nDéjà payé, très déçu\n', 'latin1'),
      `len(response) > 1 AND text LIKE 'Déjà%'`,
    ],
    ['http', 'a.json', '[{"text": "one"}]', `response LIKE '{%"requests"%'`],
  ])('to the %s job is answered from %s', async ([job, name, body, isRight], { expect }) => {
    const notes = job === 'embed' ? [expect.stringContaining('windows-1252')] : [];
    expect((await user.process(job, name, body)).summary).toMatchObject({ status: 'finished', ok: 1, notes });
    expect(await readOutput(await user.download(job), `${isRight} AS is_right`)).toEqual([{ is_right: true }]);
  });

  test('keeps the Athena table in step with the columns', async ({ expect }) => {
    const columns = async () => {
      const { Table } = await new GlueClient().send(new GetTableCommand({ DatabaseName: 'enriched', Name: 'typed' }));
      return Object.fromEntries(Table.StorageDescriptor.Columns.map(({ Name, Type }) => [Name, Type]));
    };
    await user.process('typed', 'a.csv', csvOf('typed', 2));
    const before = await columns();
    expect(before).toMatchObject({ id: 'string', response: 'struct<urgent:boolean,topics:array<string>>' });

    await user.process('typed', 'b.jsonl', '{"text": "typed again", "Score": 0.5}\n');
    expect(await columns()).toEqual({ ...before, score: 'double' });
    const out = await user.download('typed');
    const inParquet = await query(`DESCRIBE FROM read_parquet('${out}/part-*', union_by_name = true)`);
    expect(inParquet.map((column) => column.column_name.toLowerCase()).sort()).toEqual(
      Object.keys(await columns()).sort(),
    );
  });

  test('to a batch job waits for its batch in the state machine', async ({ expect }) => {
    const { summary, executionArn } = await user.process('batch', 'a.csv', csvOf('batch', 120));
    expect(summary).toMatchObject({ status: 'finished', ok: 120 });
    const rows = await readOutput(await user.download('batch'), `id::int AS id, ${IS_OWN_ANSWER} AS own`);
    expect(rows).toEqual(Array.from({ length: 120 }, (_, id) => ({ id, own: true })));
    expect(await deployment.simulatorOf('batch').bill()).toMatchObject({ billed: 120, billedTwice: 0 });
    const { events } = await user.sfn.send(new GetExecutionHistoryCommand({ executionArn }));
    expect(events.map(({ type }) => type)).toContain('WaitStateEntered');
  });

  test('to a distilled job buys only the rows that its classifier does not answer', async ({ expect }) => {
    const { summary } = await user.process('distilled', 'a.csv', csvOf('distilled', 1200));
    expect(summary).toMatchObject({ status: 'finished', ok: 1200 });
    const columns = `id::int AS id, response.kind, response_meta.model LIKE 'distill:%' AS classified`;
    const rows = await readOutput(await user.download('distilled'), columns);
    expect(rows).toMatchObject(Array.from({ length: 1200 }, (_, id) => ({ id, kind: 'ticket' })));
    const classified = rows.filter((row) => row.classified).length;
    expect(classified).toBeGreaterThan(500);
    expect(summary.distill).toMatchObject({ classifier_rows: classified, model_rows: 1200 - classified });
  });

  test('to a Delta job commits its parts to the log', async ({ expect }) => {
    await user.process('delta', 'a.csv', csvOf('delta', 5));
    const out = await user.download('delta');
    const added = await query(`SELECT add.path FROM read_json('${out}/_delta_log/*.json') WHERE add IS NOT NULL`);
    const files = JSON.stringify(added.map(({ path }) => join(out, path))).replaceAll('"', "'");
    expect(await query(`SELECT ${IS_OWN_ANSWER} AS own FROM read_parquet(${files})`)).toEqual(
      Array(5).fill({ own: true }),
    );
  });

  test('to a module job is followed by a model on the rows that pass, and so is its replacement', async ({
    expect,
  }) => {
    const cascade = async (body) => {
      const first = await user.process('first', 'a.csv', body);
      await user.ended({ job: 'second', run: runIdFor('second', first.run) });
      return readOutput(await user.download('second'), 'length::int AS length, second');
    };
    const passed = { length: 11, second: syntheticText('Classify: long enough') };
    expect(await cascade('text\nshort\nlong enough\n')).toEqual([{ length: 5, second: null }, passed]);
    expect(await cascade('text\nlong enough\ntiny\n')).toEqual([passed, { length: 4, second: null }]);
    expect((await deployment.simulatorOf('second').bill()).billed).toBe(1);
  });

  test('shares its answers with the Redshift function', async ({ expect }) => {
    const simulator = deployment.simulatorOf('udf');
    const call = async (...records) => {
      const payload = { request_id: 'r', external_function: 'public.f_udf', query_id: 1, num_records: records.length };
      return JSON.parse(await user.invoke('redshift', { ...payload, arguments: records }));
    };
    await user.process('udf', 'a.csv', 'text\nuploaded\n');
    await simulator.configure({ contextTokens: 1000 });

    expect(await call(['uploaded'], null, [null], ['new'], ['too long '.repeat(2000)], ['new'])).toEqual({
      success: true,
      num_records: 6,
      results: ['uploaded', null, null, 'new', null, 'new'].map((text) => text && syntheticText(`Classify: ${text}`)),
    });
    expect((await simulator.bill()).billed).toBe(2);

    expect(await call(['a', 'b'])).toMatchObject({ success: false, error_msg: 'udf takes 1 arguments: text.' });
    await simulator.configure({ outage: 'no_credit' });
    expect(await call(['unpaid'])).toMatchObject({ success: false, error_msg: expect.stringMatching(/credit|quota/i) });
  });
});

describe.concurrent('a warehouse', { timeout: RUN_TIMEOUT_MS }, () => {
  test('Snowflake posts to the gateway and polls, and a batch that it sends again buys nothing', async ({ expect }) => {
    const simulator = deployment.simulatorOf('snow');
    const [, api, path] = deployment.outputs.RowcallSnowflakeSqlSnow.match(/AS 'https:\/\/(\w+)\.[^/]+(.*)';$/);
    const send = (batch, data) =>
      fetch(`${deployment.endpoint}/_aws/execute-api/${api}${path}`, {
        method: data ? 'POST' : 'GET',
        headers: { 'content-type': 'application/json', 'sf-external-function-query-batch-id': batch },
        body: data && JSON.stringify({ data }),
      });
    const outcome = async (batch, first) => {
      const isFinal = (response) => response.status !== 202 && response;
      const response = isFinal(first) || (await until(async () => isFinal(await send(batch))));
      return { status: response.status, ...(await response.json()) };
    };
    const call = async (batch, data) => outcome(batch, await send(batch, data));
    const texts = ['déjà', null, 'too long '.repeat(2000), 'déjà'];
    const rows = texts.map((text, row) => [row, text]);
    const answer = syntheticText('Classify: déjà');
    const answered = { status: 200, data: [answer, null, null, answer].map((value, row) => [row, value]) };

    await simulator.configure({ contextTokens: 1000, latencyMs: 8000 });
    const accepted = await send('slow', rows);
    expect(accepted.status).toBe(202);
    expect(await outcome('slow', accepted)).toEqual(answered);
    await simulator.configure({ latencyMs: 0 });
    expect(await call('slow', rows)).toEqual(answered);
    expect((await simulator.bill()).billed).toBe(2);

    expect((await send('unknown')).status).toBe(404);
    expect(await call('wide', [[0, 'a', 'b']])).toEqual({ status: 400, error: 'snow takes 1 arguments: text.' });
    await simulator.configure({ outage: 'no_credit' });
    expect(await call('unpaid', [[0, 'déjà']])).toEqual({ status: 400, error: expect.stringMatching(/credit|quota/i) });
    await simulator.configure({ outage: null });
    expect(await call('unpaid', [[0, 'déjà']])).toEqual({ status: 200, data: [[0, answer]] });
  });

  // `npm run test:spark` calls it from Spark itself.
  test("Spark's function states its signature, and answers in that type", async ({ expect }) => {
    expect(await user.invoke('spark', { format: 1 })).toEqual({
      name: 'f_spark',
      columns: ['text', 'language'],
      type: "STRUCT<`label`: STRING, `count`: BIGINT, `it's`: ARRAY<BOOLEAN>>",
      batchRows: 1000,
    });
    const { answers } = await user.invoke('spark', {
      format: 1,
      rows: [
        [null, null],
        ['hello', 'French'],
      ],
    });
    expect(answers.map(JSON.parse)).toMatchObject([null, { value: { label: expect.any(String) } }]);
    expect(await user.invoke('spark', { format: 2 })).toEqual({ error: expect.stringContaining('rowcall_spark.py') });
  });
});

describe('after all of that', () => {
  test("every AWS call of a function was allowed by its role's policies", ({ expect }) => {
    const template = JSON.parse(readFileSync(deployment.template, 'utf8'));
    const needed = new Set(
      recordedCalls(deployment).flatMap((call) =>
        permissionsFor(call, deployment).map((pair) => JSON.stringify([call.handler.split('.')[0], ...pair])),
      ),
    );
    const checks = [...needed].map((text) => JSON.parse(text));
    const handlers = [
      'batch',
      'finish',
      'gather',
      'redshift',
      'snowflake',
      'snowflake-work',
      'spark',
      'split',
      'start',
      'work',
    ];
    const allowed = Object.fromEntries(handlers.map((handler) => [handler, allowedToHandler(template, handler)]));

    expect(checks.filter(([handler, action, resource]) => !permits(allowed[handler], action, resource))).toEqual([]);
    expect([...new Set(checks.map(([handler]) => handler))].sort()).toEqual(handlers);
    const services = new Set(checks.map(([, action]) => action.split(':')[0]));
    expect(services).toEqual(new Set(['dynamodb', 'glue', 'lambda', 's3', 'secretsmanager', 'states']));
  });

  test('the logs hold metrics, but neither row text nor a key', async ({ expect }) => {
    const lines = (
      await Promise.all(
        ['start', 'gather', 'split', 'batch', 'work', 'finish', 'redshift', 'snowflake-work', 'spark'].map(user.logsOf),
      )
    ).flat();
    expect(JSON.stringify(lines)).not.toMatch(/sk-test|private words|Classify|carte|payé|too long too long/);
    expect(lines.find(({ job, message }) => job === 'delta' && message === 'finish')).toMatchObject({
      RowsOk: 5,
      Bucket: deployment.bucket,
      _aws: { CloudWatchMetrics: [{ Namespace: 'Rowcall', Metrics: expect.arrayContaining([{ Name: 'RowsOk' }]) }] },
    });
  });
});
