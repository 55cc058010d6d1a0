import type { WorkUnit } from '../src/steps/request.ts';
import { work } from '../src/steps/work/work.ts';
import { advance } from './shared/rounds.ts';
import type { State } from './shared/state.ts';
import { stepHandler } from './shared/step.ts';

type UnitState = State & { pointer: WorkUnit };

export const handler = stepHandler<UnitState>('work', async (context, request, state) =>
  advance(state, await work(context, request, state.pointer, state.waits)),
);
