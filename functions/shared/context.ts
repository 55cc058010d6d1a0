import { join } from 'node:path';
import { FOLDERS } from '../../src/aws/deployment.ts';
import { type ExecutionInput, requestOf } from '../../src/aws/execution.ts';
import { systemClock } from '../../src/clock.ts';
import { InvalidInputError } from '../../src/errors.ts';
import type { Job } from '../../src/job/job.ts';
import type { RunRequest } from '../../src/steps/request.ts';
import { openAwsStores } from '../../src/stores/aws/open.ts';
import { awsSecrets } from '../../src/stores/aws/secrets.ts';
import type { Context } from '../../src/worker/context.ts';
import { findJob, settings } from './deployed-jobs.ts';
import { variable } from './environment.ts';
import { log } from './log.ts';
import { BATCH_FOLDER, bedrockModelOf } from './settings.ts';

/** The part of Lambda's second argument that the handlers use. */
export interface Invocation {
  getRemainingTimeInMillis(): number;
}

export const bucket = variable('ROWCALL_BUCKET');

// Opened once, so that a warm function keeps its connections.
export const stores = openAwsStores({
  table: variable('ROWCALL_TABLE'),
  overflow: `s3://${bucket}/${FOLDERS.ledger}`,
  ledgerTtlDays: settings.ledgerTtlDays,
});
const secrets = awsSecrets(variable('ROWCALL_SECRET'));

export function jobNamed(name: string): Job {
  const job = findJob(name)?.job;
  if (!job) {
    const known = settings.jobs.map((deployed) => deployed.job.name).join(', ');
    throw new InvalidInputError(
      `No job named "${name}" is deployed. Upload to ${FOLDERS.input}/<job>/, where <job> is one of: ${known}.`,
    );
  }
  if (job.module) return { ...job, module: join(import.meta.dirname, job.module) };
  if (job.mode !== 'batch' || job.batch || !bedrockModelOf(job)) return job;
  const location = `s3://${bucket}/${BATCH_FOLDER}/${job.name}`;
  return { ...job, batch: { roleArn: variable('ROWCALL_BATCH_ROLE'), location } };
}

export function contextFor(job: Job, invocation: Invocation, run?: string): Context {
  const uploads = `s3://${bucket}/${FOLDERS.input}/${job.name}`;
  const buckets = process.env.ROWCALL_READABLE_BUCKETS?.match(/\S+/g)?.map((name) => `s3://${name}`);
  return {
    job,
    uploads,
    readableFolders: [uploads, ...(buckets ?? [])],
    ...stores,
    secrets,
    clock: systemClock,
    random: Math.random,
    deadline: Date.now() + invocation.getRemainingTimeInMillis(),
    warn: (message) => log('WARN', message, { job: job.name, run }),
  };
}

export function requestFor(execution: ExecutionInput): RunRequest {
  return { ...requestOf(bucket, execution), maxWorkers: settings.maxWorkers };
}
