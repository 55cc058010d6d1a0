import { InvalidInputError } from '../errors.ts';
import { digest } from '../hash.ts';
import { isStandardSchema, type Job, messagesOf } from '../job/job.ts';
import { variablesIn } from '../job/template.ts';
import { parseDocument, type Versioned } from '../stores/documents.ts';
import type { Secrets } from '../stores/secrets.ts';
import { tokenUrlOf } from '../tasks/auth/client-credentials.ts';
import { credentialsOf } from '../tasks/credentials.ts';
import { ModelTask } from '../tasks/model/model-task.ts';
import type { Task } from '../tasks/task.ts';
import { type Context, withTask } from '../worker/context.ts';
import { BatchApiError } from './apis/client.ts';
import { type BatchContext, canRead, reopenBatches } from './open.ts';
import type { BatchRecord, JobMarks } from './records.ts';

// A batch outlives the job file that made it. So the job is stored with the batch, and a later run, whatever its own
// job, can reach the batch and read its results.

/** A job as its file has it, with each `${NAME}` unexpanded. It is kept in the ledger, being too large for a note. */
interface StoredJob extends Versioned {
  job: Job;
  /** Its schema was code, such as a Zod value, which cannot be stored. So its answers cannot be checked. */
  lacksSchema?: true;
}

/** Stores the job for the batch called `name`, and returns the fields that the batch's record needs. */
export async function storeJob(context: BatchContext, name: string): Promise<JobMarks> {
  const { job, task, ledger } = context;
  const lacksSchema = isStandardSchema(job.schema) || undefined;
  // Bedrock's default address depends on AWS_REGION, which may be another when the batch is collected.
  const baseUrl = task.target.provider.sign ? task.target.baseUrls[0] : job.baseUrl;
  const stored: StoredJob = {
    format: 1,
    job: { ...job, baseUrl, schema: lacksSchema ? undefined : job.schema },
    lacksSchema,
  };
  const text = JSON.stringify(stored);
  const jobKey = `job:${digest(text, 32)}`;
  await ledger.record(jobKey, text);
  return { jobKey, ...(await hashAccess(context, name)) };
}

/**
 * Runs `action` with a job that can reach the batch: the current one if it can read the results, or else the stored one.
 * `isReadable` is false where neither can, as when 0.1.0, which stored no job, submitted it.
 * Throws a `refused` `BatchApiError` if the batch is out of reach, as when its provider's key is no longer set.
 */
export async function withJobOf<T>(
  context: Context,
  task: Task,
  record: BatchRecord,
  action: (batches: BatchContext, isReadable: boolean) => Promise<T>,
): Promise<T> {
  try {
    const stored = await readStoredJob(context, record);
    if (!stored || canRead(task, record)) {
      const job = { ...context.job, price: stored?.job.price ?? context.job.price };
      return await action(await reopenBatches({ ...context, job }, task), canRead(task, record));
    }

    const { job, lacksSchema } = stored;
    const earlier = { ...context, job, secrets: withPromptVariablesOptional(context.secrets, job) };
    // What there is to warn of in that job was said when it ran.
    return await withTask({ ...earlier, warn: () => undefined }, async (earlierTask) => {
      const batches = await reopenBatches(earlier, earlierTask);
      await checkAccess(batches, record, context.job, task);
      return action(batches, !lacksSchema);
    });
  } catch (error) {
    throw error instanceof InvalidInputError ? new BatchApiError('refused', error.message) : error;
  }
}

async function readStoredJob({ ledger }: Context, { jobKey }: BatchRecord): Promise<StoredJob | undefined> {
  const [text] = jobKey ? await ledger.lookUp([jobKey]) : [];
  return text === undefined ? undefined : parseDocument<StoredJob>(text, "A batch's job");
}

/** Reading results fills no prompt, so a variable that only the old prompt or params used need not be set any more. */
function withPromptVariablesOptional(secrets: Secrets, job: Job): Secrets {
  const inAddress = variablesIn(job.baseUrl);
  const optional = variablesIn([messagesOf(job), job.embed, job.params]).filter((name) => !inAddress.includes(name));
  return {
    place: secrets.place,
    refresh: () => secrets.refresh(),
    get: async (name) => (await secrets.get(name)) || (optional.includes(name) ? '-' : undefined),
  };
}

/** Short hashes, salted with the batch's name: enough to notice a change, and too little to give a value away. */
async function hashAccess({ job, task, secrets }: BatchContext, name: string): Promise<Omit<JobMarks, 'jobKey'>> {
  const { bases, lookup } = await task.route();
  const apiKey = job.auth ? undefined : await secrets.get(job.apiKeyEnv ?? task.target.provider.keyVariable);
  const credentials = credentialsOf(job);
  const others = variablesIn([job.auth, job.headers]).filter((variable) => credentials.has(variable));
  const key = [apiKey?.trim() ?? '', ...others.map(lookup)].join('\n');
  const address = job.auth ? `${bases[0]} ${tokenUrlOf(job.auth, lookup)}` : bases[0];
  return { addressHash: digest(`${name} ${address}`, 8), keyHash: key ? digest(`${name} ${key}`, 8) : undefined };
}

/** The stored job reads today's variables. They must not send it to another server, or a new key to an old server. */
async function checkAccess(
  batches: BatchContext,
  record: BatchRecord,
  currentJob: Job,
  currentTask: Task,
): Promise<void> {
  const { job, task } = batches;
  const [baseUrl] = task.target.baseUrls;
  const { addressHash, keyHash } = await hashAccess(batches, record.name);
  if (addressHash !== record.addressHash) {
    throw new BatchApiError('refused', `A variable in its address, ${baseUrl}, has another value now.`);
  }
  const isStillUsed = currentTask instanceof ModelTask && currentTask.target.baseUrls.includes(baseUrl);
  const oldTokenUrl = job.auth?.tokenUrl === currentJob.auth?.tokenUrl ? undefined : job.auth?.tokenUrl;
  const oldServer = job.baseUrl !== undefined && !isStillUsed ? baseUrl : oldTokenUrl;
  if (oldServer !== undefined && keyHash !== undefined && keyHash !== record.keyHash) {
    throw new BatchApiError('refused', `The key has changed since, and the new one is not sent to ${oldServer}.`);
  }
}
