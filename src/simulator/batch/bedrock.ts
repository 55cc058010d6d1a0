import { z } from 'zod';
import type { ObjectStore } from '../../stores/object-store.ts';
import { joinUri, nameOf } from '../../stores/uri.ts';
import { bedrock } from '../dialects/bedrock.ts';
import {
  checked,
  type Dialect,
  type HttpReply,
  type IncomingRequest,
  parseJson,
  Refusal,
} from '../provider/dialect.ts';
import {
  type BatchQueue,
  type BatchResult,
  checkRows,
  found,
  type Operation,
  pageOf,
  parseJsonLines,
  type QueuedBatch,
  toJsonLines,
  validated,
} from './queue.ts';

const MIN_RECORDS = 100;
const MAX_RECORDS = 50_000;

const s3Uri = z.string().regex(/^s3:\/\/./);
const createRequest = z.strictObject({
  jobName: z.string().regex(/^[a-z0-9][a-z0-9+.-]{0,62}$/i),
  roleArn: z.string().regex(/^arn:aws[\w-]*:iam::\d{12}:role\/.+/),
  clientRequestToken: z
    .string()
    .regex(/^[a-z0-9-]{1,256}$/i)
    .optional(),
  modelId: z.string().min(1),
  modelInvocationType: z.literal('Converse', 'the simulator speaks only Converse'),
  inputDataConfig: z.strictObject({ s3InputDataConfig: z.object({ s3Uri }) }),
  outputDataConfig: z.strictObject({ s3OutputDataConfig: z.object({ s3Uri }) }),
  timeoutDurationInHours: z.number().int().min(24).max(168).optional(),
  tags: z.unknown().optional(),
});
const inputLine = z.strictObject({ recordId: z.string().min(1), modelInput: z.record(z.string(), z.unknown()) });

const STATUSES = {
  running: 'InProgress',
  cancelling: 'Stopping',
  completed: 'Completed',
  failed: 'Failed',
  cancelled: 'Stopped',
  expired: 'PartiallyCompleted',
};

function resultLine({ id, body, reply }: BatchResult): unknown {
  const line = { recordId: id, modelInput: body };
  if (reply?.status === 200) return { ...line, modelOutput: reply.body };
  return { ...line, error: { errorCode: reply?.status, errorMessage: Object(reply?.body).message } };
}

function batchDialect(model: string): Dialect {
  const dialect = bedrock(model);
  const read: Dialect['read'] = (body) => {
    const question = dialect.read(body);
    if (question.schema) throw new Refusal('bad_request', 'Structured output is not supported in batch inference.');
    return question;
  };
  return { ...dialect, read };
}

/** Bedrock's model invocation jobs, which read one file from S3 and write their results there. */
export function bedrockBatchApi(queue: BatchQueue, openObjects: () => Promise<ObjectStore>): Operation[] {
  const jobs = new Map<string, z.infer<typeof createRequest> & { batch: QueuedBatch }>();
  const arnOf = (id: string): string => `arn:aws:bedrock:us-east-1:000000000000:model-invocation-job/${id}`;
  const idOf = (batch: QueuedBatch): string => String(batch.number).padStart(12, '0');

  function describe(id: string): unknown {
    const { batch, ...fields } = found(jobs, id);
    return {
      jobArn: arnOf(id),
      ...fields,
      status: batch.state === 'expired' && batch.succeeded + batch.failed === 0 ? 'Expired' : STATUSES[batch.state],
      message: batch.state === 'failed' ? batch.problem?.message : undefined,
      submitTime: new Date(batch.createdAt).toISOString(),
      totalRecordCount: batch.size,
      processedRecordCount: queue.answeredSoFar(batch) + batch.failed,
      successRecordCount: queue.answeredSoFar(batch),
      errorRecordCount: batch.failed,
    };
  }

  async function create(request: IncomingRequest): Promise<HttpReply> {
    const fields = checked(createRequest, parseJson(request.body));
    const inputUri = fields.inputDataConfig.s3InputDataConfig.s3Uri;
    const objects = await openObjects();
    const file = await objects.get(inputUri);

    for (const [id, job] of jobs) {
      if (fields.clientRequestToken && job.clientRequestToken === fields.clientRequestToken) {
        return { status: 200, body: { jobArn: arnOf(id) } };
      }
      if (job.jobName === fields.jobName) {
        throw new Refusal('bad_request', 'The provided job name is currently in use.', { code: 'ConflictException' });
      }
    }
    if (!file) throw new Refusal('bad_request', `Could not find ${inputUri}.`);
    const input = validated(() => {
      const lines = parseJsonLines(Buffer.from(file.bytes).toString()).map((line) => checked(inputLine, line));
      const rows = lines.map(({ recordId, modelInput }) => ({ id: recordId, body: modelInput }));
      checkRows(rows, MIN_RECORDS, MAX_RECORDS);
      return rows;
    });
    if (!queue.hasRoomFor(input.rows)) {
      const message = 'You have exceeded the quota on batch inference jobs in progress.';
      throw new Refusal('bad_request', message, { code: 'ServiceQuotaExceededException' });
    }

    let made: QueuedBatch;
    const publish = async (results: BatchResult[]): Promise<void> => {
      const processed = results.filter(({ reply }) => reply);
      if (processed.length === 0) return;
      const folder = joinUri(fields.outputDataConfig.s3OutputDataConfig.s3Uri, idOf(made));
      const totals = {
        totalRecordCount: made.size,
        processedRecordCount: processed.length,
        successRecordCount: made.succeeded,
        errorRecordCount: made.failed,
      };
      await objects.put(joinUri(folder, `${nameOf(inputUri)}.out`), toJsonLines(processed.map(resultLine)));
      await objects.put(joinUri(folder, 'manifest.json.out'), JSON.stringify(totals));
    };
    return queue.create(
      { ...input, dialect: batchDialect(fields.modelId), keepsPartialResults: true, publish },
      (batch) => {
        made = batch;
        jobs.set(idOf(batch), { ...fields, batch });
        return { jobArn: arnOf(idOf(batch)) };
      },
    );
  }

  function list({ query }: IncomingRequest): HttpReply {
    const parameters = new URLSearchParams(query);
    const named = [...jobs].filter(([, { jobName }]) => jobName.includes(parameters.get('nameContains') ?? ''));
    const { ids, hasMore } = pageOf(
      named.map(([id]) => id),
      parameters.get('nextToken'),
      Number(parameters.get('maxResults') ?? 1000),
    );
    return {
      status: 200,
      body: { invocationJobSummaries: ids.map(describe), nextToken: hasMore ? ids.at(-1) : undefined },
    };
  }

  function stop(_: IncomingRequest, id: string): HttpReply {
    const { batch } = found(jobs, id);
    if (batch.endedAt !== undefined)
      throw new Refusal('bad_request', 'The job has ended.', { code: 'ConflictException' });
    batch.cancel();
    return { status: 200, body: {} };
  }

  // A job is named by its id, or by its ARN, percent-encoded.
  const handlers: [RegExp, Operation['handle']][] = [
    [/^POST .*\/model-invocation-job$/, create],
    [/^GET .*\/model-invocation-jobs$/, list],
    [/^GET .*\/model-invocation-job\/(?:[^/]+%2F)?(\w+)$/, (_, id) => ({ status: 200, body: describe(id) })],
    [/^POST .*\/model-invocation-job\/(?:[^/]+%2F)?(\w+)\/stop$/, stop],
  ];
  return handlers.map(([route, handle]) => ({ route, handle, dialect: () => bedrock('') }));
}
