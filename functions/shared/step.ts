import { InvalidInputError } from '../../src/errors.ts';
import type { RunRequest } from '../../src/steps/request.ts';
import type { Context } from '../../src/worker/context.ts';
import { contextFor, type Invocation, jobNamed, requestFor } from './context.ts';
import { logMetrics } from './log.ts';
import { stop } from './rounds.ts';
import type { State } from './state.ts';

/**
 * Makes a Lambda handler of a step. Bad input comes back as a state and is not thrown:
 * a retry would not mend it, and Lambda would log the message, which may quote a row.
 */
export function stepHandler<Input extends State>(
  name: 'split' | 'batch' | 'work',
  step: (context: Context, request: RunRequest, state: Input) => Promise<State>,
): (state: Input, invocation: Invocation) => Promise<State> {
  return async (state, invocation) => {
    const { job, run } = state.execution;
    let next: State;
    try {
      next = await step(contextFor(jobNamed(job), invocation, run), requestFor(state.execution), state);
    } catch (error) {
      if (!(error instanceof InvalidInputError)) throw error;
      next = stop(state, error.message);
    }
    const { status, rounds, seconds } = next;
    logMetrics(
      name,
      { job, run, status, rounds },
      { ChunksDone: name === 'work' && status === 'done' ? 1 : null, WaitSeconds: status === 'wait' ? seconds : null },
    );
    return next;
  };
}
