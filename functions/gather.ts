import { gather } from '../src/aws/intake/gather.ts';
import { bucket, stores } from './shared/context.ts';
import { cloudOf } from './shared/executions.ts';
import { advance } from './shared/rounds.ts';
import type { State, StateEvent } from './shared/state.ts';

export async function handler({ state, stateMachineArn }: StateEvent): Promise<State> {
  return advance(state, await gather(cloudOf(stateMachineArn, { ...stores, bucket }), state.execution, state.waits));
}
