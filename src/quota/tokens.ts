import type { Rates, TokenRule, Usage } from '../tasks/task.ts';

/** What a call takes from each dimension of a quota. */
export type Demand = Required<Rates>;

const ASSUMED_OUTPUT_TOKENS = 256;
/** About how many replies the learned figures remember. */
const MEMORY = 50;

/** Predicts what the provider will count for a call, and learns from what it reports. */
export class TokenMeter {
  readonly #rule: TokenRule;
  readonly #cap: number | undefined;
  #replies = 0;
  /** Moving sums of the input tokens that we guessed and that the provider reported. Their ratio corrects a guess. */
  #guessed = 0;
  #reported = 0;
  #meanOutput: number;

  constructor(rule: TokenRule, cap: number | undefined) {
    this.#rule = rule;
    this.#cap = cap;
    this.#meanOutput = cap ?? ASSUMED_OUTPUT_TOKENS;
  }

  predict(rough: number): Demand {
    const input = this.#guessed > 0 ? (rough * this.#reported) / this.#guessed : rough;
    return this.#demand(input, this.#rule === 'used' ? this.#meanOutput : (this.#cap ?? this.#meanOutput));
  }

  /** Learns from a reply, and returns what the call really took from the quota. */
  learn(rough: number, { inputTokens, outputTokens }: Usage): Demand {
    this.#meanOutput += (outputTokens - this.#meanOutput) / Math.min(MEMORY, ++this.#replies);
    this.#guessed = this.#guessed * (1 - 1 / MEMORY) + rough;
    this.#reported = this.#reported * (1 - 1 / MEMORY) + inputTokens;
    const keepsCap = this.#rule === 'larger' || this.#rule === 'sum';
    return this.#demand(inputTokens, keepsCap ? (this.#cap ?? outputTokens) : outputTokens);
  }

  #demand(input: number, output: number): Demand {
    const total = this.#rule === 'larger' && this.#cap !== undefined ? Math.max(input, output) : input + output;
    return { rpm: 1, tpm: total, inputTpm: input, outputTpm: output };
  }
}
