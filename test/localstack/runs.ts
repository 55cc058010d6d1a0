import { mkdirSync, mkdtempSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { CloudWatchLogsClient, FilterLogEventsCommand } from '@aws-sdk/client-cloudwatch-logs';
import { InvokeCommand, LambdaClient, ListFunctionsCommand } from '@aws-sdk/client-lambda';
import { PutObjectCommand } from '@aws-sdk/client-s3';
import { DescribeExecutionCommand, SFNClient } from '@aws-sdk/client-sfn';
import { vi } from 'vitest';
import { runIdFor } from '../../src/aws/execution.ts';
import { traceFile } from '../../src/aws/traces.ts';
import { runFile } from '../../src/output/layout.ts';
import { S3Store } from '../../src/stores/aws/s3.ts';
import { createS3Client } from '../../src/stores/aws/s3-client.ts';
import { readDocument } from '../../src/stores/documents.ts';

export const RUN_TIMEOUT_MS = 420_000;

export const until = (condition) => vi.waitUntil(condition, { timeout: RUN_TIMEOUT_MS, interval: 1000 });

/** A CSV file with the columns id and text. No two texts are the same, also between labels. */
export function csvOf(label, rows) {
  return `id,text\n${Array.from({ length: rows }, (_, row) => `${row},${label} ${row}\n`).join('')}`;
}

/** What a user of the deployment does, through the same AWS calls. */
export function userOf({ stack, bucket, stateMachineArn, folder }) {
  const [s3, sfn, objects] = [createS3Client(), new SFNClient(), new S3Store()];
  const arnOf = (name) => `${stateMachineArn.replace(':stateMachine:', ':execution:')}:${name}`;
  const outOf = (job) => `s3://${bucket}/output/${job}`;

  const describe = (name) =>
    sfn.send(new DescribeExecutionCommand({ executionArn: arnOf(name) })).catch((error) => {
      if (error.name !== 'ExecutionDoesNotExist') throw error;
    });

  /** Uploads to a job's folder. `run` is the upload's id, and that of its run unless it is gathered with others. */
  async function upload(job, name, Body) {
    const key = `input/${job}/${name}`;
    const { VersionId } = await s3.send(new PutObjectCommand({ Bucket: bucket, Key: key, Body }));
    return { job, key, version: VersionId, run: runIdFor(job, key, VersionId) };
  }

  /** Waits for the run that took an upload to end, or else the named execution, and adds the summary that it left. */
  async function ended({ job, run: id }, name) {
    const runNow = async () => (await readDocument(objects, traceFile(bucket, job, id)))?.run ?? id;
    const { run, ...execution } = await until(async () => {
      const run = await runNow();
      const found = await describe(name ?? run);
      // A gathered run hands a bad file on to a run of its own before it ends.
      return found && found.status !== 'RUNNING' && run === (await runNow()) && { ...found, run };
    });
    const summary = await objects.get(runFile(outOf(job), run, 'summary.json'));
    return { ...execution, run, summary: summary && JSON.parse(Buffer.from(summary.bytes).toString()) };
  }

  /** Copies a job's output to a folder, for DuckDB. */
  async function download(job) {
    const copy = mkdtempSync(join(folder, 'output-'));
    for await (const { uri } of objects.list(outOf(job))) {
      const path = join(copy, uri.slice(outOf(job).length));
      if (path.includes('_rowcall')) continue;
      mkdirSync(dirname(path), { recursive: true });
      writeFileSync(path, (await objects.get(uri)).bytes);
    }
    return copy;
  }

  const lambda = new LambdaClient();
  const functions = lambda.send(new ListFunctionsCommand());
  const functionOf = async (handler) =>
    (await functions).Functions.find(
      ({ FunctionName, Handler }) => FunctionName.startsWith(`${stack}-`) && Handler === `${handler}.handler`,
    );

  async function invoke(handler, event) {
    const { FunctionName } = await functionOf(handler);
    const { Payload } = await lambda.send(new InvokeCommand({ FunctionName, Payload: JSON.stringify(event) }));
    return JSON.parse(Payload.transformToString());
  }

  /** A line that is not JSON, such as one of a stack trace, becomes `{ text }`. */
  async function logsOf(handler) {
    // LocalStack writes to the default group, whichever one the function names.
    const logGroupName = `/aws/lambda/${(await functionOf(handler)).FunctionName}`;
    const { events } = await new CloudWatchLogsClient().send(new FilterLogEventsCommand({ logGroupName }));
    return events.map(({ message }) => (message.startsWith('{"') ? JSON.parse(message) : { text: message }));
  }

  const process = async (job, name, body) => ended(await upload(job, name, body));
  return { sfn, objects, describe, upload, ended, process, download, invoke, logsOf };
}
