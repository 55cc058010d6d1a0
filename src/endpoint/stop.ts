import { setMaxListeners } from 'node:events';

export type StopReason =
  /** The Lambda function is near its time limit, and the next invocation goes on at once. */
  | { status: 'more' }
  /** Nothing can be sent before `until`, and a Lambda function is billed while it waits. */
  | { status: 'wait'; until: number }
  | { status: 'interrupted' }
  | { status: 'paused'; cause: string }
  | { status: 'failed'; error: unknown };

/** From the least severe to the most. */
const SEVERITY: StopReason['status'][] = ['more', 'wait', 'interrupted', 'paused', 'failed'];

/** Why a worker sends no more calls. Those in flight are paid for, so they still finish and are recorded. */
export class Stop {
  readonly #controller = new AbortController();
  readonly signal = this.#controller.signal;
  reason: StopReason | undefined;

  constructor() {
    // Every row that waits for a retry listens to the signal, which would set off Node's warning of a leak.
    setMaxListeners(0, this.signal);
  }

  /** Keeps the most severe reason, and among equals the first. */
  request(reason: StopReason): void {
    if (!this.reason || SEVERITY.indexOf(reason.status) > SEVERITY.indexOf(this.reason.status)) this.reason = reason;
    this.#controller.abort();
  }

  readonly pause = (cause: string): void => this.request({ status: 'paused', cause });
  readonly fail = (error: unknown): void => this.request({ status: 'failed', error });
}
