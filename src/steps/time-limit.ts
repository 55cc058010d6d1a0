import type { Context } from '../worker/context.ts';

const MARGIN_MS = 180_000;

/** Tells `split` or `finish` when to save its cursor and return, well before its function is killed. */
export class TimeLimit {
  readonly #clock: Context['clock'];
  readonly #stopAt: number;
  #hasProgressed = false;

  constructor({ clock, deadline }: Context) {
    this.#clock = clock;
    this.#stopAt = deadline === undefined ? Infinity : deadline - Math.min(MARGIN_MS, (deadline - clock.now()) / 2);
  }

  noteProgress(): void {
    this.#hasProgressed = true;
  }

  /**
   * Whether to stop now. It is false until some progress is made, or a step with a short deadline would get nowhere.
   */
  get isUp(): boolean {
    return this.#hasProgressed && this.#clock.now() >= this.#stopAt;
  }
}
