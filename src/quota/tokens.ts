import type { Rates, TokenRule, Usage } from '../tasks/task.ts';
import { DIMENSIONS } from './pace.ts';

/** What a call takes from each dimension of a quota. */
export type Demand = Required<Rates>;

export const NO_DEMAND: Readonly<Demand> = { rpm: 0, tpm: 0, inputTpm: 0, outputTpm: 0 };

const ASSUMED_OUTPUT_TOKENS = 256;
/** About how many replies the learned figures remember. */
const MEMORY = 50;
const FAR_TOO_HIGH = 1.25;

/** Predicts what the provider will count for a call, and learns from what it reports. */
export class TokenMeter {
  readonly #rule: TokenRule;
  readonly #cap: number | undefined;
  readonly #cacheReadsSkipQuota: boolean;
  #replies = 0;
  /** Moving sums of the input tokens that we guessed and that the provider reported. Their ratio corrects a guess. */
  #guessed = 0;
  #reported = 0;
  #meanOutput = 0;
  /** The input tokens that a call will find in the prompt cache, where those are not counted. */
  #meanCached = 0;

  constructor(rule: TokenRule, cap: number | undefined, cacheReadsSkipQuota = false) {
    this.#rule = rule;
    this.#cap = cap;
    this.#cacheReadsSkipQuota = cacheReadsSkipQuota;
  }

  predict(rough: number): Demand {
    const all = this.#guessed > 0 ? (rough * this.#reported) / this.#guessed : rough;
    const input = Math.max(Math.min(all, 1), all - this.#meanCached);
    return this.#demand(input, this.#rule === 'used' ? this.#likelyOutput : (this.#cap ?? this.#likelyOutput));
  }

  /**
   * The mean of a few replies may be far too low, and in a fleet the workers with the lowest would send the most. So the
   * first guess is only halved with each reply, until the mean is above it.
   */
  get #likelyOutput(): number {
    return Math.max(this.#meanOutput, (this.#cap ?? ASSUMED_OUTPUT_TOKENS) / 2 ** this.#replies);
  }

  /** Learns from a reply, and returns what the call really took from the quota. */
  learn(rough: number, { inputTokens, outputTokens, cacheReadTokens = 0, cacheWriteTokens = 0 }: Usage): Demand {
    this.#meanOutput += (outputTokens - this.#meanOutput) / Math.min(MEMORY, ++this.#replies);
    this.#guessed = this.#guessed * (1 - 1 / MEMORY) + rough;
    this.#reported = this.#reported * (1 - 1 / MEMORY) + inputTokens;
    const uncounted = this.#cacheReadsSkipQuota ? Math.min(inputTokens, cacheReadTokens) : 0;
    // What the first call writes to the cache, the next ones will read.
    const cached = this.#cacheReadsSkipQuota && this.#replies === 1 ? uncounted + cacheWriteTokens : uncounted;
    this.#meanCached += (cached - this.#meanCached) / Math.min(MEMORY, this.#replies);
    const keepsCap = this.#rule === 'larger' || this.#rule === 'sum';
    return this.#demand(inputTokens - uncounted, keepsCap ? (this.#cap ?? outputTokens) : outputTokens);
  }

  /**
   * What a call that took `used` may give back of what was `reserved` for it. A provider that refunds nothing never held
   * the rest: a guess that was far too high is quota that has gone by, and spending it now would be a burst. Only the
   * chance difference from a good prediction is kept, since it evens out.
   */
  refund(rough: number, reserved: Demand, used: Demand): Demand {
    const refund = this.predict(rough);
    for (const name of DIMENSIONS) {
      const isGone = this.#rule !== 'sum-refunded' && reserved[name] > FAR_TOO_HIGH * refund[name];
      refund[name] = (isGone ? refund[name] : reserved[name]) - used[name];
    }
    return refund;
  }

  #demand(input: number, output: number): Demand {
    const total = this.#rule === 'larger' && this.#cap !== undefined ? Math.max(input, output) : input + output;
    return { rpm: 1, tpm: total, inputTpm: input, outputTpm: output };
  }
}
