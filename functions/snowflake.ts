import { randomUUID } from 'node:crypto';
import { setTimeout } from 'node:timers/promises';
import { InvokeCommand, LambdaClient } from '@aws-sdk/client-lambda';
import { digest } from '../src/hash.ts';
import { clientSettings } from '../src/stores/aws/client.ts';
import { withRetries } from '../src/stores/aws/requests.ts';
import { S3Store } from '../src/stores/aws/s3.ts';
import { readDocument, writeDocument } from '../src/stores/documents.ts';
import { BATCH_ID_HEADER, QUERY_ID_HEADER, SIGNATURE_HEADER, snowflake } from '../src/warehouse/snowflake.ts';
import { variable } from './shared/environment.ts';
import { SNOWFLAKE_FOLDER } from './shared/settings.ts';
import {
  type Handover,
  type LatestPost,
  replyFile,
  requestFile,
  type StoredReply,
} from './shared/snowflake-batches.ts';

/** The fields of API Gateway's proxy event that matter here. */
interface GatewayRequest {
  httpMethod: string;
  headers: Record<string, string> | null;
  body: string | null;
}

interface GatewayReply {
  statusCode: number;
  headers: Record<string, string>;
  body: string;
}

/** A batch that is answered this soon needs no poll. The gateway would allow 29 s, but waiting here is billed. */
const WAIT_MS = 5000;
const CHECK_EVERY_MS = 200;

const objects = new S3Store();
const lambda = new LambdaClient(clientSettings());

/** Snowflake POSTs a batch, and after a 202 it GETs until there is another status. A worker answers the rows. */
export async function handler(request: GatewayRequest): Promise<GatewayReply> {
  const batchId = headerOf(request, BATCH_ID_HEADER);
  if (!batchId) return gatewayReply(400, snowflake.failure(`The header ${BATCH_ID_HEADER} is missing.`));
  const batch = `s3://${variable('ROWCALL_BUCKET')}/${SNOWFLAKE_FOLDER}/${variable('ROWCALL_JOB')}/${digest(batchId, 32)}`;
  const latestFile = `${batch}/latest.json`;

  if (request.httpMethod === 'GET') {
    const latest = await readDocument<LatestPost>(objects, latestFile);
    return latest ? replyIn(latest.folder, 0) : gatewayReply(404, snowflake.failure('No batch with this id was sent.'));
  }

  const folder = `${batch}/${randomUUID()}`;
  const queryId = headerOf(request, QUERY_ID_HEADER) ?? batchId;
  const signature = headerOf(request, SIGNATURE_HEADER);
  await objects.put(requestFile(folder), request.body ?? '');
  await startWorker({ folder, batchId, queryId, signature, receivedAt: Date.now() });
  await writeDocument<LatestPost>(objects, latestFile, { format: 1, folder });
  return replyIn(folder, WAIT_MS);
}

async function startWorker(handover: Handover): Promise<void> {
  const FunctionName = variable('ROWCALL_SNOWFLAKE_WORKER');
  const command = new InvokeCommand({ FunctionName, InvocationType: 'Event', Payload: JSON.stringify(handover) });
  await withRetries(`invoke ${FunctionName}`, () => lambda.send(command));
}

async function replyIn(folder: string, waitMs: number): Promise<GatewayReply> {
  for (const until = Date.now() + waitMs; ; await setTimeout(CHECK_EVERY_MS)) {
    const stored = await readDocument<StoredReply>(objects, replyFile(folder));
    if (stored) return gatewayReply(stored.statusCode, stored.body);
    if (Date.now() >= until) return gatewayReply(202, '');
  }
}

function headerOf({ headers }: GatewayRequest, name: string): string | undefined {
  return Object.entries(headers ?? {}).find(([given]) => given.toLowerCase() === name)?.[1];
}

function gatewayReply(statusCode: number, body: string): GatewayReply {
  return { statusCode, headers: { 'content-type': 'application/json' }, body };
}
