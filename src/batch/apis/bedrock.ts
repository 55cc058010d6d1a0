import type { CreateModelInvocationJobRequest, GetModelInvocationJobResponse } from '@aws-sdk/client-bedrock';
import type { Job } from '../../job/job.ts';
import type { ObjectStore } from '../../stores/object-store.ts';
import { joinUri } from '../../stores/uri.ts';
import { type BatchApi, type BatchStatus, errorStatus, joinLines } from './api.ts';
import { BatchApiError, type BatchClient } from './client.ts';
import { parseJsonLines } from './json-lines.ts';

interface ResultLine {
  recordId: string;
  modelOutput?: object;
  error?: { errorCode?: number; errorMessage?: string };
}

const PATH = '/model-invocation-job';

const STATES = new Map<string | undefined, BatchStatus['state']>([
  ['Completed', 'ended'],
  ['PartiallyCompleted', 'ended'],
  ['Stopped', 'ended'],
  ['Expired', 'ended'],
  ['Failed', 'failed'],
]);

/** Jobs are managed on another host than the one that answers prompts. */
export function toBedrockControlPlane(base: URL): void {
  base.hostname = base.hostname.replace(/^bedrock-runtime(?=[.-].*\.amazonaws\.com$)/, 'bedrock');
}

/** Bedrock's model invocation jobs, whose files are objects in the user's own bucket. */
export function bedrockBatches(
  client: BatchClient,
  modelId: string,
  { roleArn, location }: NonNullable<Job['batch']>,
  objects: ObjectStore,
): BatchApi {
  const outputFolder = joinUri(location, 'output');
  const jobPath = (arn: string): string => `${PATH}/${encodeURIComponent(arn)}`;
  return {
    // The usual quotas for a model. A file may hold 1 GB, but a batch is built in memory.
    limits: { minRows: 100, maxRows: 50_000, maxBytes: 200_000_000 },
    keepsNames: true,
    line: (recordId, modelInput) => JSON.stringify({ recordId, modelInput }),

    async upload(name, lines) {
      const uri = joinUri(location, 'input', `${name}.jsonl`);
      await objects.put(uri, joinLines(lines));
      return uri;
    },

    async create({ name, file, answerBy }) {
      const job: CreateModelInvocationJobRequest = {
        jobName: name,
        clientRequestToken: name,
        roleArn,
        modelId,
        modelInvocationType: 'Converse',
        inputDataConfig: { s3InputDataConfig: { s3Uri: file, s3InputFormat: 'JSONL' } },
        outputDataConfig: { s3OutputDataConfig: { s3Uri: `${outputFolder}/` } },
      };
      return (
        await client.json<{ jobArn: string }>({
          method: 'POST',
          path: PATH,
          body: JSON.stringify(job),
          deadline: answerBy,
        })
      ).jobArn;
    },

    async find({ name }) {
      for (let nextToken: string | undefined; ; ) {
        const query = { nameContains: name, nextToken };
        const page = await client.json<{ invocationJobSummaries?: { jobArn: string }[]; nextToken?: string }>({
          method: 'GET',
          path: `${PATH}s`,
          query,
        });
        const ids = (page.invocationJobSummaries ?? []).map(({ jobArn }) => jobArn);
        if (ids.length > 0 || !page.nextToken) return ids;
        nextToken = page.nextToken;
      }
    },

    async status(arn) {
      const job = await client.json<GetModelInvocationJobResponse>({ method: 'GET', path: jobPath(arn) });
      const state = STATES.get(job.status) ?? 'running';
      // The job knows where it writes, even if the job file has since named another place.
      const folder = joinUri(
        job.outputDataConfig?.s3OutputDataConfig?.s3Uri ?? outputFolder,
        arn.split('/').at(-1) ?? '',
      );
      const resultFiles: string[] = [];
      if (state !== 'running') for await (const { uri } of objects.list(folder)) resultFiles.push(uri);
      return { state, answered: job.successRecordCount ?? 0, resultFiles, problem: job.message };
    },

    async *results(uri) {
      if (!uri.endsWith('.jsonl.out')) return;
      const object = await objects.stat(uri);
      if (!object) throw new BatchApiError('missing', `${uri} is gone.`);
      for await (const { value, isDamaged } of parseJsonLines<ResultLine>(objects.read(object))) {
        const { recordId: id, modelOutput, error } = value;
        if (modelOutput && !error) yield { id, status: 200, body: modelOutput, isDamaged };
        else yield { id, status: errorStatus(error?.errorCode, 500), body: { message: error?.errorMessage } };
      }
    },

    async cancel(arn) {
      await client.command({ method: 'POST', path: `${jobPath(arn)}/stop` });
    },

    remove: (uri) => objects.remove([uri]),
  };
}
