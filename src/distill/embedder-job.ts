import { pricingFor } from '../budget/pricing.ts';
import { InvalidInputError } from '../errors.ts';
import type { Job } from '../job/job.ts';
import { filePlaceholdersOf } from '../job/template.ts';
import { priceFor } from '../tasks/model/price.ts';
import type { Task } from '../tasks/task.ts';
import { type Context, withTask } from '../worker/context.ts';
import { questionOf } from './question.ts';

/** The `embed` job that a job's `distill` stands for. Its rows have one column, `text`. */
export function embedderJob(job: Job): Job {
  const { embedder, baseUrl, apiKeyEnv, price } = job.distill as NonNullable<Job['distill']>;
  const providerOf = (model = ''): string | undefined => model.toLowerCase().split('/')[0];
  // An embedder of the model's provider is reached as the model is. The job's `baseUrl` may be a gateway, and then
  // neither its key nor the rows should go to the provider directly.
  const isBesideModel = baseUrl === undefined && providerOf(embedder) === providerOf(job.model);
  const access = isBesideModel
    ? {
        baseUrl: job.baseUrl,
        headers: job.headers,
        ...(apiKeyEnv ? { apiKeyEnv } : { apiKeyEnv: job.apiKeyEnv, auth: job.auth }),
      }
    : { baseUrl, apiKeyEnv };
  const { name, column, format, input, retry, budget, secrets } = job;
  const shared = { name, column, format, input, retry, budget, secrets };
  return { ...shared, ...access, model: embedder, embed: '{{text}}', price, mode: 'sync', dedupe: true, limits: {} };
}

/** Runs `action` with the embedder's task. Throws `InvalidInputError` first if the job cannot be distilled. */
export async function withEmbedderTask<T>(context: Context, action: (task: Task, job: Job) => Promise<T>): Promise<T> {
  questionOf(context.job);
  if (filePlaceholdersOf(context.job).length > 0) {
    throw new InvalidInputError('distill: only text is embedded, and this job attaches files. Remove distill.');
  }
  const job = embedderJob(context.job);
  try {
    if (job.budget && !(await priceFor(job))) {
      throw new InvalidInputError(
        `the job has a budget, but no price is known for ${job.model}. Add price: { input } to distill, in US dollars per million tokens.`,
      );
    }
    return await withTask({ ...context, job }, async (task) => {
      await pricingFor(job, task);
      return action(task, job);
    });
  } catch (error) {
    if (!(error instanceof InvalidInputError)) throw error;
    throw new InvalidInputError(`distill.embedder: ${error.message.replace(/^(model|embed): /, '')}`);
  }
}
