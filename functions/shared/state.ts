import type { ExecutionInput } from '../../src/aws/execution.ts';

/** What passes between states: pointers and counters, never rows. Each step takes one and returns the next. */
export interface State {
  execution: ExecutionInput;
  /**
   * The S3 key at which a worker that stops the map leaves its cause. AWS does not hand a child's cause to its parent.
   */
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

/**
 * The input of the steps that start other runs. They get the state machine's ARN here, because as an environment
 * variable it would make the functions and the state machine depend on each other.
 */
export interface StateEvent {
  state: State;
  stateMachineArn: string;
}

export interface Failure {
  Error: string;
  Cause?: string;
}
