import type { Job } from './job/job.ts';
import { jobFrom } from './steps/local/run.ts';

export { type Estimate, type EstimateOptions, estimate } from './estimate/estimate.ts';
export { type EvaluateOptions, type Evaluation, evaluate } from './eval/evaluate.ts';
export type { Job, JobDefinition } from './job/job.ts';
export type { Summary } from './output/summary.ts';
export { type RunOptions, run } from './steps/local/run.ts';
export type { Progress } from './steps/progress.ts';

/** Reads and validates a job file, YAML or JSON. Rejects with an `InvalidInputError` that names each problem's line. */
export function loadJob(path: string): Promise<Job> {
  return jobFrom(path);
}
