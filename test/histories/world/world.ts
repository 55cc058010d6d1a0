import crypto from 'node:crypto';
import { syncBuiltinESMExports } from 'node:module';
import { systemClock } from '../../../src/clock.ts';
import { seededRandom } from '../../../src/simulator/provider/random.ts';
import { VirtualClock } from './clock.ts';
import { globOn } from './glob.ts';
import { MemoryFiles } from './memory-files.ts';
import { MemoryLedger, MemoryQuotaStore } from './memory-stores.ts';
import type { Process, StoreFault } from './process.ts';
import { type CallFault, Provider } from './provider.ts';

const IS_TRACED = Boolean(process.env.TRACE);
const CHANGING_OPERATIONS = new Set('put copy remove claim record release lease write'.split(' '));

/** When a function is invoked a second time with the same event. */
export type Duplicate = 'at once' | 'lost reply' | 'late';

/** What goes wrong during one command. Each hook is told how many of its events came before. */
export interface Script {
  /** Operations that change a store. A kill before a read leaves the same as one after the change before it. */
  change?(count: number): StoreFault | undefined;
  call?(count: number): CallFault | undefined;
  invocation?(count: number): Duplicate | undefined;
}

/** All that lies outside rowcall: time, the disk or the bucket, the stores and the provider. */
export class World {
  readonly isFleet: boolean;
  readonly timeLimitMs: number;
  readonly random: () => number;
  readonly clock = new VirtualClock();
  readonly files = new MemoryFiles(this.clock);
  readonly quota = new MemoryQuotaStore();
  readonly ledger = new MemoryLedger();
  readonly provider = new Provider(this.clock, () => this.#next('call'));
  readonly running = new Set<Process>();
  /** Each cancels an execution that is running. */
  readonly executions = new Set<() => void>();
  crashes = 0;
  /** Ends the command with an error that no caller is waiting for. */
  fail: (error: unknown) => void = () => undefined;
  #scripts: Script[] = [];
  #counts = { change: 0, call: 0, invocation: 0 };

  constructor(isFleet: boolean, timeLimitMs: number, seed: number) {
    this.isFleet = isFleet;
    this.timeLimitMs = timeLimitMs;
    this.random = seededRandom(seed);
    globOn(this.files);
    // A seed must replay exactly, so nothing may read the real time or real chance. Histories get a process of their own.
    Object.assign(systemClock, { now: () => this.clock.now(), after: this.clock.after.bind(this.clock) });
    Date.now = () => this.clock.now();
    Math.random = this.random;
    let ids = 0;
    crypto.randomUUID = () => `00000000-0000-4000-8000-${String(++ids).padStart(12, '0')}`;
    syncBuiltinESMExports();

    const record = this.ledger.record.bind(this.ledger);
    this.ledger.record = (key, entry) => {
      const charge = this.provider.bill[Number(/#(\d+)#/.exec(entry)?.[1])];
      if (charge) charge.recorded = true;
      return record(key, entry);
    };
  }

  /** Runs one command to its end. The provider is then well again. */
  async play<T>(scripts: Script[], command: () => Promise<T>): Promise<T> {
    this.#scripts = scripts;
    this.#counts = { change: 0, call: 0, invocation: 0 };
    const failure = new Promise<never>((_, reject) => {
      this.fail = reject;
    });
    const result = await this.clock.runUntil(Promise.race([command(), failure]));
    this.#scripts = [];
    Object.assign(this.provider, { outage: undefined, hasCredit: true, batchExpiresAfter: Infinity });
    return result;
  }

  /** With `TRACE=1`, prints every call, store operation and ending of a history. */
  trace(...facts: unknown[]): void {
    if (IS_TRACED) console.log(new Date(this.clock.now()).toISOString().slice(11, -1), ...facts);
  }

  nextOperation(name: string): StoreFault | undefined {
    return CHANGING_OPERATIONS.has(name) ? this.#next('change') : undefined;
  }

  nextInvocation(): Duplicate | undefined {
    return this.#next('invocation');
  }

  /** Mostly short, with a long tail, so that one process can overtake another by many operations. */
  storeLatencyMs(): number {
    return this.isFleet ? 2 + 60 * this.random() ** 6 : 1 + 10 * this.random() ** 6;
  }

  #next<Hook extends keyof Script>(hook: Hook): ReturnType<NonNullable<Script[Hook]>> {
    const count = this.#counts[hook]++;
    const fault = this.#scripts.map((script) => script[hook]?.(count)).find(Boolean);
    return fault as ReturnType<NonNullable<Script[Hook]>>;
  }
}
