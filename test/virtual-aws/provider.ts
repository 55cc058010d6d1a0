import { Dispatcher } from 'undici';
import type { Clock } from '../../src/clock.ts';
import { chargesOf, Quota } from '../../src/simulator/provider/quota.ts';

const REFUSAL_MS = 20;

/** OpenAI's chat API behind the simulator's quota, with no socket. It refuses a prompt that begins with `poison`. */
export class Provider {
  answered = 0;
  throttled = 0;
  firstCallAt: number | undefined;
  hasCredit = true;
  readonly #quota = new Quota();
  readonly #clock: Clock;
  readonly #latencyMs: () => number;

  constructor(clock: Clock, rpm: number, latencyMs: () => number) {
    this.#clock = clock;
    this.#latencyMs = latencyMs;
    this.#quota.setRates({ rpm }, clock.now());
  }

  dispatcher(): Dispatcher {
    const dispatch = ({ body }: Dispatcher.DispatchOptions, handler: Dispatcher.DispatchHandler): true => {
      const controller = { abort: () => undefined } as unknown as Dispatcher.DispatchController;
      handler.onRequestStart?.(controller, {});
      const [status, reply] = this.#reply(JSON.parse(String(body)).messages.at(-1).content);
      this.#clock.after(status === 200 ? this.#latencyMs() : REFUSAL_MS, () => {
        handler.onResponseStart?.(controller, status, { 'content-type': 'application/json' });
        handler.onResponseData?.(controller, Buffer.from(JSON.stringify(reply)));
        handler.onResponseEnd?.(controller, {});
      });
      return true;
    };
    return Object.assign(new Dispatcher(), { dispatch, destroy: async () => undefined });
  }

  #reply(prompt: string): [status: number, body: object] {
    const refusal = (status: number, code: string, message: string): [number, object] => [
      status,
      { error: { code, message } },
    ];
    this.firstCallAt ??= this.#clock.now();
    if (!this.hasCredit) return refusal(429, 'insufficient_quota', 'You exceeded your current quota.');
    if (this.#quota.take(chargesOf('larger', 1, 1, 1).reserved, this.#clock.now())) {
      this.throttled++;
      return refusal(429, 'rate_limit_exceeded', 'Rate limit reached.');
    }
    if (prompt.startsWith('poison')) return refusal(400, 'context_length_exceeded', 'The context length is exceeded.');
    this.answered++;
    const choices = [{ message: { role: 'assistant', content: `answer to ${prompt}` }, finish_reason: 'stop' }];
    return [200, { choices, usage: { prompt_tokens: 12, completion_tokens: 5 } }];
  }
}
