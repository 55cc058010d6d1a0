import { type Clock, sleep } from '../clock.ts';

/** A little less than the five minutes for which providers keep a prompt that nobody reads. */
const WARM_MS = 270_000;
/** A prompt is in the cache once the model has read it, which is long before a slow answer ends. */
const LONGEST_WAIT_MS = 30_000;
/** After this many first calls have failed, the others go ahead, so that the cause can be found. */
const MAX_TRIES = 3;

/** Calls that leave before the first reply all pay to write the prompt cache. So while it is cold, one goes alone. */
export class WarmUp {
  readonly #clock: Clock;
  readonly #signal: AbortSignal;
  #warmUntil = -Infinity;
  #tries = 0;
  /** Resolves when the call that has gone alone ends, or has been waited for long enough. */
  #firstCall: Promise<void> | undefined;

  constructor(clock: Clock, signal: AbortSignal) {
    this.#clock = clock;
    this.#signal = signal;
  }

  /** Makes the call when its turn has come. `wasServed` says of its result whether the model read the prompt. */
  async inTurn<T>(call: () => Promise<T>, wasServed: (result: T) => boolean): Promise<T> {
    while (this.#firstCall && !this.#signal.aborted) await this.#firstCall;
    const ended = this.#clock.now() < this.#warmUntil ? undefined : this.#goAlone();
    try {
      const result = await call();
      if (wasServed(result) || (ended && ++this.#tries >= MAX_TRIES)) this.#open();
      return result;
    } finally {
      ended?.abort();
    }
  }

  #goAlone(): AbortController {
    const ended = new AbortController();
    this.#firstCall = sleep(this.#clock, LONGEST_WAIT_MS, ended.signal).then(() => {
      if (!ended.signal.aborted) this.#open();
      this.#firstCall = undefined;
    });
    return ended;
  }

  #open(): void {
    this.#warmUntil = this.#clock.now() + WARM_MS;
    this.#tries = 0;
  }
}
