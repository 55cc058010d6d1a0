import { type Pricing, pricingFor } from '../budget/pricing.ts';
import { InvalidInputError } from '../errors.ts';
import { canonicalJson, digest } from '../hash.ts';
import { ModelTask } from '../tasks/model/model-task.ts';
import type { Task } from '../tasks/task.ts';
import type { Context } from '../worker/context.ts';
import { anthropicBatches } from './apis/anthropic.ts';
import type { BatchApi } from './apis/api.ts';
import { bedrockBatches, toBedrockControlPlane } from './apis/bedrock.ts';
import { BatchClient, type Readdress } from './apis/client.ts';
import { geminiBatches, toNativeGemini } from './apis/gemini.ts';
import { nativeParameters } from './apis/gemini-format.ts';
import { openAiBatches } from './apis/openai.ts';

/** A step's context, with the job's Batch API. */
export interface BatchContext extends Context {
  task: ModelTask;
  api: BatchApi;
  pricing: Pricing;
  /** Jobs with the same identity make the same keys, so each can read the other's results. */
  identity: string;
}

/** Makes no call. Throws `InvalidInputError` if the job cannot run in batch mode. */
export async function openBatches(context: Context, task: Task): Promise<BatchContext> {
  if (!(task instanceof ModelTask)) throw new InvalidInputError('Only prompt and embed jobs have batches.');
  const api = apiFor(context, task);
  const identity = digest(canonicalJson(task.identity), 16);
  return { ...context, task, api, identity, pricing: await pricingFor(context.job, task, 'batch') };
}

function apiFor({ job, objects, clock }: Context, task: ModelTask): BatchApi {
  const { providerName, model, baseUrls } = task.target;
  const refusal = (reason: string): InvalidInputError => new InvalidInputError(`Job ${job.name}: ${reason}`);
  const client = (readdress?: Readdress): BatchClient => new BatchClient(task, clock, readdress);
  if (baseUrls.length > 1) throw refusal('batch mode takes one baseUrl, not replicas.');
  switch (providerName) {
    case 'openai':
      return openAiBatches(client(), task.codec.path, 50_000);
    case 'azure':
      return openAiBatches(client(), task.codec.path, job.embed === undefined ? 100_000 : 50_000);
    case 'anthropic':
      return anthropicBatches(client());
    case 'gemini':
      nativeParameters(job.params ?? {}, model);
      return geminiBatches(client(toNativeGemini), model, job.embed !== undefined);
    case 'bedrock':
      if (!job.batch) {
        throw refusal(
          'Bedrock passes a batch through S3. Add batch: { roleArn: <a role that Bedrock may assume>, location: s3://<bucket>/<prefix> }.',
        );
      }
      return bedrockBatches(client(toBedrockControlPlane), model, job.batch, objects);
    default:
      throw refusal(
        `rowcall has no batch mode for ${providerName}, only for openai, azure, anthropic, gemini and bedrock. Remove "mode: batch".`,
      );
  }
}
