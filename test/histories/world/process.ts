import { Dispatcher } from 'undici';
import { EnvironmentError } from '../../../src/errors.ts';
import { resolveJob } from '../../../src/job/resolve.ts';
import type { Ledger } from '../../../src/stores/ledger.ts';
import type { Context } from '../../../src/worker/context.ts';
import { definitionOf, type Settings, variablesOf } from '../model/settings.ts';
import type { Caller } from './provider.ts';
import { dispatch } from './wire.ts';
import type { World } from './world.ts';

/** What can happen to one operation on a store. A lost reply makes the client send the operation again. */
export type StoreFault = 'kill before' | 'kill after' | 'error before' | 'error after' | 'lost reply';

export class KilledError extends Error {}

/** One `rowcall` command, or one invocation of a Lambda function. */
export class Process implements Caller {
  readonly context: Context;
  readonly warnings: string[] = [];
  readonly settings: Settings;
  readonly output: string;
  /** It was killed, or a store failed it, so it may have lost the replies that it had not recorded. */
  crashed = false;
  killed = false;
  readonly #world: World;
  readonly #interrupt = new AbortController();
  readonly #boundOwners = new Set<string>();
  #onKilled: (error: Error) => void = () => undefined;

  constructor(world: World, settings: Settings, output: string, timeLimitMs?: number) {
    const { clock, files, ledger, quota, random } = world;
    this.#world = world;
    this.settings = settings;
    this.output = output;
    const variables = variablesOf(settings);
    this.context = {
      job: resolveJob(definitionOf(settings, output)),
      objects: this.#reach(files),
      ledger: this.#watch(this.#reach(ledger)),
      quota: this.#reach(quota),
      secrets: { get: async (name) => variables[name], refresh: async () => false, place: 'in the environment' },
      clock: { now: () => clock.now(), after: (ms, callback) => clock.after(ms, () => this.killed || callback()) },
      random,
      deadline: timeLimitMs && clock.now() + timeLimitMs,
      signal: timeLimitMs ? undefined : this.#interrupt.signal,
      warn: (message) => this.warnings.push(message),
      dispatcher: Object.assign(new Dispatcher(), {
        dispatch: (options: Dispatcher.DispatchOptions, handler: Dispatcher.DispatchHandler) =>
          this.killed || dispatch(world, this, options, handler),
        destroy: async () => undefined,
      }),
    };
  }

  /** Rejects with a `KilledError` if the process is killed first. */
  async run<T>(action: (context: Context) => Promise<T>): Promise<T> {
    const { clock, running } = this.#world;
    const { deadline } = this.context;
    const cancel = deadline && clock.after(deadline - clock.now(), () => this.kill());
    running.add(this);
    try {
      return await new Promise<T>((resolve, reject) => {
        this.#onKilled = reject;
        action(this.context).then(resolve, reject);
      });
    } finally {
      if (cancel) cancel();
      running.delete(this);
      // Whatever it left going ends with it.
      this.killed = true;
      this.#endLeases();
    }
  }

  interrupt(): void {
    this.#interrupt.abort();
  }

  /** From now on its timers never fire, and its stores and the provider never reply. */
  kill(): void {
    if (this.killed) return;
    this.killed = true;
    this.#crash();
    this.#endLeases();
    this.#onKilled(new KilledError('The process was killed.'));
  }

  /** SQLite can see that a process has ended. DynamoDB waits for the lease to run out. */
  #endLeases(): void {
    if (!this.#world.isFleet) for (const owner of this.#boundOwners) void this.#world.ledger.lease(owner, 0);
  }

  #crash(): void {
    this.crashed = true;
    this.#world.crashes++;
  }

  /** The store as this process reaches it: each operation takes a moment, so processes interleave, and may go wrong. */
  #reach<Store extends object>(store: Store): Store {
    type Method = (...args: unknown[]) => unknown;
    const operate = this.#operate.bind(this);
    return new Proxy(store, {
      get(_, name: string) {
        const method = (store as Record<string, Method | undefined>)[name]?.bind(store);
        if (method?.constructor.name !== 'AsyncGeneratorFunction') {
          return method && ((...args: unknown[]) => operate(name, args, () => method(...args)));
        }
        return async function* (...args: unknown[]) {
          yield* (await operate(name, args, () => collect(method(...args) as AsyncIterable<unknown>))) as unknown[];
        };
      },
    });
  }

  async #operate(name: string, [subject]: unknown[], apply: () => unknown): Promise<unknown> {
    const world = this.#world;
    await new Promise<void>((resolve) => this.context.clock.after(world.storeLatencyMs(), resolve));
    const fault = world.nextOperation(name);
    world.trace(this.output, name, subject, fault ?? '');
    await this.#suffer(fault, 'before');
    // The quota store finds out by itself whether a write landed, so its callers never see a lost reply.
    if (fault === 'lost reply' && name !== 'write') await apply();
    const result = await apply();
    await this.#suffer(fault, 'after');
    return result;
  }

  #suffer(fault: StoreFault | undefined, when: 'before' | 'after'): Promise<never> | undefined {
    if (fault === `kill ${when}`) this.kill();
    if (this.killed) return new Promise(() => undefined);
    if (fault !== `error ${when}`) return undefined;
    this.#crash();
    throw new EnvironmentError('The store failed.');
  }

  #watch(ledger: Ledger): Ledger {
    const lease: Ledger['lease'] = (owner, until, boundToProcess) => {
      if (boundToProcess) this.#boundOwners.add(owner);
      else this.#boundOwners.delete(owner);
      return ledger.lease(owner, until, boundToProcess);
    };
    return new Proxy(ledger, { get: (_, name: keyof Ledger) => (name === 'lease' ? lease : ledger[name]) });
  }
}

async function collect<T>(items: AsyncIterable<T>): Promise<T[]> {
  const all: T[] = [];
  for await (const item of items) all.push(item);
  return all;
}
