import type { Command } from 'commander';
import { InvalidInputError } from '../../errors.ts';
import type { Job } from '../../job/job.ts';
import { FLAG, VALUE } from './flags.ts';

export interface JobFlags {
  job?: string;
  model?: string;
  prompt?: string;
  baseUrl?: string;
  state?: string;
}

export function addJobFlags(command: Command): Command {
  return command
    .option('--job <file>', 'the job file, YAML or JSON', VALUE.path)
    .option('--model <provider/model>', "instead of a job file's model", VALUE.model)
    .option('--prompt <text>', "instead of a job file's prompt; {{column}} inserts a value")
    .addOption(FLAG.baseUrl)
    .addOption(FLAG.state);
}

export async function jobFromFlags({ job, model, prompt, baseUrl }: JobFlags): Promise<Job> {
  const overrides = Object.fromEntries(
    Object.entries({ model, prompt, baseUrl }).filter(([, value]) => value !== undefined),
  );
  if (job !== undefined) return (await import('../../job/load.ts')).readJobFile(job, overrides);
  if (model === undefined || prompt === undefined)
    throw new InvalidInputError('Give --job with a job file, or both --model and --prompt.');
  return (await import('../../job/resolve.ts')).resolveJob(overrides);
}
