import { batchesOfOutput } from '../../batch/records.ts';
import type { Context } from '../../worker/context.ts';
import type { RunRequest } from '../request.ts';
import { readPlan } from '../work-files.ts';

/** Whether the batch step follows `split`. It does in sync mode too, under `distill` or if an earlier run has left batches pending. */
export async function needsBatchStep({ job, objects, quota }: Context, request: RunRequest): Promise<boolean> {
  if (job.mode === 'batch' || job.distill) return true;
  const { outputId } = await readPlan(objects, request);
  return (await batchesOfOutput(quota, { outputId, out: request.out })).length > 0;
}
