import { setMaxListeners } from 'node:events';

export type StopReason =
  | { status: 'more' }
  | { status: 'wait'; until: number }
  | { status: 'interrupted' }
  | { status: 'paused'; cause: string }
  | { status: 'failed'; error: unknown };

const GRAVITY: StopReason['status'][] = ['more', 'wait', 'interrupted', 'paused', 'failed'];

/** Why a worker sends no more calls. Those in flight are paid for, so they still finish and are recorded. */
export class Stop {
  readonly #controller = new AbortController();
  readonly signal = this.#controller.signal;
  reason: StopReason | undefined;

  constructor() {
    // Every row that waits for a retry listens.
    setMaxListeners(0, this.signal);
  }

  /** The gravest reason stands, and among equals the first. */
  request(reason: StopReason): void {
    if (!this.reason || GRAVITY.indexOf(reason.status) > GRAVITY.indexOf(this.reason.status)) this.reason = reason;
    this.#controller.abort();
  }

  readonly pause = (cause: string): void => this.request({ status: 'paused', cause });
  readonly fail = (error: unknown): void => this.request({ status: 'failed', error });
}
