import type { ExecutionInput } from '../../src/aws/execution.ts';

/** What passes between states: pointers and counters, never rows. Each step takes one and returns the next. */
export interface State {
  execution: ExecutionInput;
  /** The key under which a worker that stops the map says why. AWS does not hand a child's cause to its parent. */
  stopKey: string;
  /** Invocations by this execution, each of which adds to its history. */
  rounds: number;
  /** How often in a row the step has returned `wait`. */
  waits: number;
  status?: 'more' | 'wait' | 'batch' | 'done' | 'stopped';
  /** How long to wait. */
  seconds?: number;
  chunkListKey?: string;
  workers?: number;
  /** Why the status is `stopped`. A state's Catch puts its error here too. */
  failure?: Failure;
}

/** For the steps that start other runs. In their environment the ARN would make the template circular. */
export interface StateEvent {
  state: State;
  stateMachineArn: string;
}

export interface Failure {
  Error: string;
  Cause?: string;
}
