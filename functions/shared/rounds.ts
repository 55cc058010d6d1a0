import { FAILED, PAUSED } from '../../src/aws/execution.ts';
import type { StepResult } from '../../src/steps/request.ts';
import type { State } from './state.ts';

/**
 * An execution is cut off at 25,000 events, with no chance to leave a summary, and a round adds up to 9.
 * After `UNHURRIED_ROUNDS` the waits are long, so that the remaining rounds last ten days.
 */
const UNHURRIED_ROUNDS = 500;
const UNHURRIED_SECONDS = 600;
const MAX_ROUNDS = 2000;

/** The state after one more invocation. */
export function advance(state: State, result: StepResult): State {
  const next = { ...state, rounds: state.rounds + 1, waits: 0 };
  if (result.status === 'done') return { ...next, status: 'done' };
  if (result.status === 'paused') return { ...next, status: 'stopped', failure: { Error: PAUSED } };
  if (next.rounds >= MAX_ROUNDS) {
    return stop(next, 'The run is nearing the limit of its history in Step Functions. Resume it: nothing is lost.');
  }
  if (result.status !== 'wait') return { ...next, status: 'more' };
  const least = next.rounds > UNHURRIED_ROUNDS ? UNHURRIED_SECONDS : 1;
  return { ...next, status: 'wait', waits: state.waits + 1, seconds: Math.max(Math.ceil(result.seconds), least) };
}

export function stop(state: State, cause: string): State {
  return { ...state, status: 'stopped', failure: { Error: FAILED, Cause: cause } };
}
