import { digest } from '../hash.ts';
import type { Job } from '../job/job.ts';
import { asIn010, promptVersionOf } from '../tasks/key.ts';
import type { Sent } from '../tasks/sent.ts';
import type { Hashes, JobOutline, Plan } from './work-files.ts';

export function outlineOf(job: Job, sent: Sent, outputId: string): JobOutline {
  const variables = hashedVariables(outputId, sent);
  return { version: promptVersionOf(job, sent), mode: job.mode, model: job.model, variables };
}

/**
 * Why a step must pause rather than go on with this job. On AWS each step takes the job as it is deployed at that
 * moment, and its answers would otherwise be written as those of the job that the run began with.
 */
export function changedJobCause(job: Job, sent: Sent, plan: Plan): string | undefined {
  const now = outlineOf(job, sent, plan.outputId);
  // A plan that rowcall 0.1.0 wrote has only the version that it worked out.
  const isSame = plan.job
    ? plan.job.version === now.version && plan.job.mode === now.mode
    : plan.promptVersion === promptVersionOf(job, asIn010(sent));
  if (isSame && plan.tableFormat === job.format) return undefined;
  const variables = changedNames(now.variables, plan.job?.variables);
  const what = variables.length > 0 ? `The value of ${variables.join(' and ')}` : 'The job';
  return `${what} was changed while the run was going. Resume it to do all its rows as the job is now, or undo the change first to keep the answers so far.`;
}

/** The output's id salts them, so that a hash does not show that two outputs share a value. */
export function hashedVariables(outputId: string, { variables }: Sent): Hashes {
  return Object.fromEntries(Object.entries(variables).map(([name, value]) => [name, digest(outputId + value, 16)]));
}

/** The names whose hash is not what it was. */
export function changedNames(now: Hashes, before: Hashes = {}): string[] {
  return Object.keys(now).filter((name) => Object.hasOwn(before, name) && before[name] !== now[name]);
}
