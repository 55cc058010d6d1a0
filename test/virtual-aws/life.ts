export const KILLED = Symbol('killed');

type Method = (...args: unknown[]) => unknown;

/** One invocation of a function, which may be killed before or after any of its requests. */
export class Life {
  readonly ended: Promise<typeof KILLED>;
  readonly #chance: number;
  readonly #random: () => number;
  #isKilled = false;
  #onKilled = (): void => undefined;

  constructor(chance: number, random: () => number) {
    this.#chance = chance;
    this.#random = random;
    this.ended = new Promise((resolve) => {
      this.#onKilled = () => resolve(KILLED);
    });
  }

  /** Once the function is killed, the client sends nothing and never replies. Streams only read, and are let through. */
  guard<Client extends object>(client: Client): Client {
    if (this.#chance === 0) return client;
    const guarded =
      (method: Method): Method =>
      async (...args) => {
        await this.#survive();
        const result = await method(...args);
        await this.#survive();
        return result;
      };
    const methods = Object.entries(client).map(([name, method]: [string, Method]) => [
      name,
      method.constructor.name === 'AsyncGeneratorFunction' ? method : guarded(method),
    ]);
    return Object.fromEntries(methods);
  }

  #survive(): Promise<never> | undefined {
    this.#isKilled ||= this.#random() < this.#chance;
    if (!this.#isKilled) return undefined;
    this.#onKilled();
    return new Promise(() => undefined);
  }
}
