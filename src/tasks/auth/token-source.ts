import type { Clock } from '../../clock.ts';

/** A token is renewed this long before it expires, or half-way through a shorter life. */
const EARLY_MS = 5 * 60_000;
/** A request for a token that failed is not repeated sooner, however many calls are waiting. */
const REST_MS = 1000;
/** See `renewAfterRefusal`. */
const DOUBT_MS = 10_000;

export interface Token {
  value: string;
  /** Without it, the token is used until it is refused. */
  lifetimeMs?: number;
}

export interface NoToken {
  problem: string;
  /** Waiting may mend it. Otherwise the user has to act. */
  mayPass: boolean;
  retryAfterMs?: number;
}

/** Asks for one new token. */
export type Grant = (signal: AbortSignal) => Promise<Token | NoToken>;

interface Held {
  value: string;
  renewAt: number;
  expiresAt: number;
  /** Until then, a refusal of it is not put down to its age. */
  doubtedUntil: number;
  isRefused?: true;
}

/** Keeps one bearer token fresh for all the calls of a task, with at most one request for a token in flight. */
export class TokenSource {
  readonly #grant: Grant;
  readonly #clock: Clock;
  #held: Held | undefined;
  #pending: Promise<string | NoToken> | undefined;
  #failure: { noToken: NoToken; until: number } | undefined;

  constructor(grant: Grant, clock: Clock) {
    this.#grant = grant;
    this.#clock = clock;
  }

  /** The token to send now. While an early renewal fails, that is the old one, for as long as it lasts. */
  async current(signal: AbortSignal): Promise<string | NoToken> {
    const held = this.#held;
    if (held && !held.isRefused && this.#clock.now() < held.renewAt) return held.value;
    const renewed = await this.#renew(signal);
    const isStillGood = held && !held.isRefused && this.#clock.now() < held.expiresAt;
    return typeof renewed !== 'string' && isStillGood ? held.value : renewed;
  }

  /** Notes that the endpoint took this token. */
  accepted(value: string): void {
    if (this.#held?.value === value) this.#held.doubtedUntil = 0;
  }

  /**
   * Notes that the endpoint refused this token, and says whether `current` has another to try. If the token that
   * replaced a refused one is refused too, and was never accepted, the fault lies elsewhere and a third would not help.
   */
  renewAfterRefusal(value: string): boolean {
    const held = this.#held;
    if (held?.value !== value) return true;
    if (this.#clock.now() < held.doubtedUntil) return false;
    held.isRefused = true;
    return true;
  }

  #renew(signal: AbortSignal): Promise<string | NoToken> | NoToken {
    if (this.#failure && this.#clock.now() < this.#failure.until) return this.#failure.noToken;
    this.#pending ??= this.#request(signal).finally(() => {
      this.#pending = undefined;
    });
    return this.#pending;
  }

  async #request(signal: AbortSignal): Promise<string | NoToken> {
    // The token's life began at some time after this, so counting from here errs toward renewing early.
    const askedAt = this.#clock.now();
    const result = await this.#grant(signal);
    const now = this.#clock.now();
    if ('problem' in result) {
      this.#failure = { noToken: result, until: now + Math.max(REST_MS, result.retryAfterMs ?? 0) };
      return result;
    }
    const { value, lifetimeMs = Infinity } = result;
    this.#held = {
      value,
      renewAt: askedAt + lifetimeMs - Math.min(EARLY_MS, lifetimeMs / 2),
      expiresAt: askedAt + lifetimeMs,
      doubtedUntil: this.#held?.isRefused ? now + DOUBT_MS : 0,
    };
    return value;
  }
}
