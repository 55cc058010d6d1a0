import { gather } from '../src/aws/intake/gather.ts';
import { bucket, stores } from './shared/context.ts';
import { cloudOf } from './shared/executions.ts';
import { log } from './shared/log.ts';
import { advance } from './shared/rounds.ts';
import type { State, StateEvent } from './shared/state.ts';

export async function handler({ state, stateMachineArn }: StateEvent): Promise<State> {
  const { execution, waits } = state;
  const next = advance(state, await gather(cloudOf(stateMachineArn, { ...stores, bucket }), execution, waits));
  log('INFO', 'gather', { job: execution.job, run: execution.run, status: next.status });
  return next;
}
