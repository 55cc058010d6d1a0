import pMap from 'p-map';
import { advance, stop } from '../../functions/shared/rounds.ts';
import type { State } from '../../functions/shared/state.ts';
import { type ExecutionInput, executionName, requestOf } from '../../src/aws/execution.ts';
import { admit } from '../../src/aws/intake/admit.ts';
import type { Cloud } from '../../src/aws/intake/cloud.ts';
import { endRun } from '../../src/aws/intake/end-run.ts';
import { gather } from '../../src/aws/intake/gather.ts';
import { type Trace, traceFile, uploadOf } from '../../src/aws/traces.ts';
import { InvalidInputError } from '../../src/errors.ts';
import { type AwsUsage, WORKER_GIGABYTES } from '../../src/estimate/aws-overhead.ts';
import type { Job } from '../../src/job/job.ts';
import { resolveJob } from '../../src/job/resolve.ts';
import type { Summary } from '../../src/output/summary.ts';
import { seededRandom } from '../../src/simulator/provider/random.ts';
import type { StepResult } from '../../src/steps/request.ts';
import { split } from '../../src/steps/split/split.ts';
import { work } from '../../src/steps/work/work.ts';
import { readUnits } from '../../src/steps/work-files.ts';
import type { Context } from '../../src/worker/context.ts';
import { VirtualClock } from '../histories/world/clock.ts';
import { Bucket } from './bucket.ts';
import { KILLED, Life } from './life.ts';
import { Provider } from './provider.ts';
import { Table } from './table.ts';

export const BUCKET = 'bucket';

/** AWS's quotas. Going over one ends the simulation, except that a function waits for concurrency. */
const MAX = { openMapRuns: 1000, historyEvents: 25_000, stateBytes: 256 * 1024, functions: 1000 };
/** For each invocation, each start of an execution and each event. AWS states no such figure. */
const HANDOVER_MS = 50;
const FUNCTIONS = {
  start: { gigabytes: 0.25, limitMs: 60_000 },
  gather: { gigabytes: 1, limitMs: 300_000 },
  split: { gigabytes: WORKER_GIGABYTES, limitMs: 900_000 },
  work: { gigabytes: WORKER_GIGABYTES, limitMs: 900_000 },
  finish: { gigabytes: WORKER_GIGABYTES, limitMs: 900_000 },
};
type Handler = keyof typeof FUNCTIONS;
/** What a state adds to a history. */
const EVENTS = { task: 5, map: 6, other: 2 };
const LONGEST_SIMULATION_MS = 3 * 86_400_000;

export interface AccountOptions {
  rpm?: number;
  latencyMs?: number;
  /** How long `split` and `finish` may take. */
  timeoutMs?: number;
  /** Adds the job `second`, which follows the job `main`. */
  hasFollower?: boolean;
  maxErrorRate?: number;
  /** The chance that `start`, `gather` or `finish` is killed before or after any one request to AWS. */
  killChance?: number;
  seed?: number;
}

export interface Execution {
  input: ExecutionInput;
  isRunning: boolean;
  summary?: Summary;
  endedAt?: number;
  invocations: Record<string, number>;
}

export interface Upload {
  id: string;
  at: number;
  /** Sends its event again. */
  announce(): void;
}

/** The real steps, run as infra/state-machine.ts runs them, on an AWS account in virtual time. Computing takes no time. */
export class Account {
  readonly clock = new VirtualClock();
  readonly bucket = new Bucket(this.clock);
  readonly table = new Table(this.clock);
  readonly provider: Provider;
  readonly executions = new Map<string, Execution>();
  readonly usage = { main: noUsage(), second: noUsage() };
  readonly peak = { openMapRuns: 0, historyEvents: 0, stateBytes: 0, functions: 0 };
  /** Wait states, each of which bills three transitions and an invocation. */
  waits = 0;
  kills = 0;
  readonly #options: AccountOptions;
  readonly #jobs: Record<string, Job>;
  readonly #random: () => number;
  readonly #pending = new Set<Promise<unknown>>();
  #openMapRuns = 0;
  #functions = 0;
  #versions = 0;

  constructor(options: AccountOptions = {}) {
    const { rpm = 6000, latencyMs = 2000, seed = 1, maxErrorRate } = options;
    this.#random = seededRandom(seed);
    this.#options = options;
    this.provider = new Provider(this.clock, rpm, () => latencyMs * (0.75 + this.#random() / 2));
    const price = { input: 1, output: 1 };
    const job = { model: 'openai/small', baseUrl: 'http://127.0.0.1:1', maxTokens: 16, price, limits: { rpm } };
    this.#jobs = {
      main: resolveJob({ ...job, name: 'main', prompt: '{{text}}', maxErrorRate }),
      second: resolveJob({ ...job, name: 'second', prompt: 'Check {{response}}', column: 'verdict' }),
    };
  }

  upload(name: string, body: string): Upload {
    const key = `input/main/${name}`;
    const { size, modifiedAt: at } = this.bucket.write(`s3://${BUCKET}/${key}`, body);
    const arrival = uploadOf(BUCKET, 'main', key, { VersionId: String(++this.#versions), ContentLength: size });
    const announce = (): void =>
      this.#spawn(this.#invoke('main', 'start', (_, cloud) => admit(cloud, 'main', arrival, at)));
    announce();
    return { id: arrival.id, at, announce };
  }

  /** The execution that took an upload, by its trace. */
  executionOf({ id }: Upload): Execution | undefined {
    return this.executions.get(this.bucket.json<Trace>(traceFile(BUCKET, 'main', id))?.run ?? '');
  }

  /** Undefined if the name has been used. */
  start(input: ExecutionInput): Execution | undefined {
    const name = executionName(input.run, input.attempt);
    if (this.executions.has(name)) return undefined;
    const execution = { input, isRunning: true, invocations: {} };
    this.executions.set(name, execution);
    this.#spawn(this.#execute(execution));
    return execution;
  }

  /** Runs the clock until `user` has ended and nothing is running any more. Returns how many ms that took. */
  async settle(user?: () => Promise<void>): Promise<number> {
    const startedAt = this.clock.now();
    const idle = async (): Promise<void> => {
      await user?.();
      while (this.#pending.size > 0) await Promise.all(this.#pending);
    };
    await this.clock.runUntil(idle(), LONGEST_SIMULATION_MS);
    return this.clock.now() - startedAt;
  }

  #spawn(task: Promise<unknown>): void {
    const tracked = task.finally(() => this.#pending.delete(tracked));
    this.#pending.add(tracked);
  }

  async #execute(execution: Execution): Promise<void> {
    const { input } = execution;
    const request = requestOf(BUCKET, input);
    const { hasFollower } = this.#options;
    const usage = this.#usageOf(input.job);
    const begin = (): { state: State; events: number } => ({
      state: { execution: input, stopKey: '', rounds: 0, waits: 0 },
      events: EVENTS.other,
    });
    type History = ReturnType<typeof begin>;
    const enter = (history: History, ...kinds: (keyof typeof EVENTS)[]): void => {
      usage.transitions += kinds.length;
      for (const kind of kinds) history.events += EVENTS[kind];
      this.#measure('historyEvents', history.events);
    };
    /** True if the step got to its end. */
    const repeat = async (
      history: History,
      name: Handler,
      step: (context: Context, cloud: Cloud, waits: number) => Promise<StepResult>,
    ): Promise<boolean> => {
      for (;;) {
        const { state } = history;
        this.#measure('stateBytes', JSON.stringify(state).length);
        enter(history, 'task', 'other');
        execution.invocations[name] = (execution.invocations[name] ?? 0) + 1;
        try {
          const result = await this.#invoke(input.job, name, (...given) => step(...given, state.waits));
          history.state = advance(state, result);
        } catch (error) {
          if (!(error instanceof InvalidInputError)) throw error;
          history.state = stop(state, error.message);
        }
        const { status, seconds = 0 } = history.state;
        if (status !== 'more' && status !== 'wait') return status === 'done';
        if (status === 'more') continue;
        this.waits++;
        enter(history, 'other');
        await this.clock.sleep(1000 * seconds);
      }
    };

    await this.clock.sleep(HANDOVER_MS);
    const parent = begin();
    enter(parent, 'other', 'other');
    let workers = 0;
    const isPlanned =
      (!input.gathered || (await repeat(parent, 'gather', (_, cloud, waits) => gather(cloud, input, waits)))) &&
      (await repeat(parent, 'split', async (context) => {
        const result = await split(context, request);
        if (result.status !== 'ready') return result;
        workers = result.workers;
        return { status: 'done' };
      }));
    let { failure } = parent.state;

    if (isPlanned) {
      enter(parent, 'map');
      this.#measure('openMapRuns', ++this.#openMapRuns);
      const child = async (pointer: Parameters<typeof work>[2]): Promise<void> => {
        if (failure) return;
        await this.clock.sleep(HANDOVER_MS);
        const history = begin();
        Object.assign(history.state, { pointer });
        await repeat(history, 'work', (context, _, waits) => work(context, request, pointer, waits));
        enter(history, 'other', 'other');
        failure ??= history.state.failure;
      };
      await pMap(await readUnits(this.bucket.client(usage), request), child, { concurrency: workers });
      // The result writer's manifest and its one file.
      usage.s3Writes += 2;
      this.#openMapRuns--;
    }

    const followers = hasFollower && input.job === 'main' ? ['second'] : [];
    await repeat(parent, 'finish', async (context, cloud) => {
      execution.summary = await endRun(cloud, context, input, { failure: failure?.Cause, followers });
      return { status: execution.summary ? 'done' : 'more' };
    });
    enter(parent, 'other');
    Object.assign(execution, { isRunning: false, endedAt: this.clock.now() });
  }

  async #invoke<T>(job: string, name: Handler, handler: (context: Context, cloud: Cloud) => Promise<T>): Promise<T> {
    const { clock } = this;
    const { timeoutMs, killChance = 0 } = this.#options;
    const { gigabytes } = FUNCTIONS[name];
    const limitMs = ((name === 'split' || name === 'finish') && timeoutMs) || FUNCTIONS[name].limitMs;
    const life = new Life(name === 'split' || name === 'work' ? 0 : killChance, this.#random);
    await clock.sleep(HANDOVER_MS);
    while (this.#functions >= MAX.functions) await clock.sleep(1000 * this.#random());
    this.#measure('functions', ++this.#functions);
    const [usage, startedAt] = [this.#usageOf(job), clock.now()];
    const { ledger, quota } = this.table.client(usage);
    const objects = life.guard(this.bucket.client(usage));
    const shared = { objects, ledger, quota: life.guard(quota), clock, random: this.#random };
    const context: Context = {
      ...shared,
      job: this.#jobs[job] as Job,
      secrets: { get: async () => 'sk-virtual-0123456789', refresh: async () => false, place: 'in the secret' },
      dispatcher: this.provider.dispatcher(),
      deadline: startedAt + limitMs,
      warn: () => undefined,
    };
    const cloud: Cloud = {
      ...shared,
      bucket: BUCKET,
      ...life.guard<Pick<Cloud, 'start' | 'isRunning'>>({
        start: (input) => clock.sleep(HANDOVER_MS).then(() => this.start(input) !== undefined),
        isRunning: (run) => clock.sleep(HANDOVER_MS).then(() => this.executions.get(run)?.isRunning === true),
      }),
    };
    const result = await Promise.race([handler(context, cloud), life.ended]).finally(() => {
      this.#functions--;
      usage.invocations++;
      usage.gigabyteSeconds += (gigabytes * (clock.now() - startedAt)) / 1000;
    });
    if (clock.now() - startedAt > limitMs) throw new Error(`A function ran past its ${limitMs} ms.`);
    if (result !== KILLED) return result;
    this.kills++;
    // Lambda sends an event again after a minute, and Step Functions after seconds.
    await clock.sleep(name === 'start' ? 60_000 : 2000);
    return this.#invoke(job, name, handler);
  }

  #usageOf(job: string): AwsUsage {
    return job === 'second' ? this.usage.second : this.usage.main;
  }

  #measure(name: keyof typeof MAX, value: number): void {
    if (value > MAX[name]) throw new Error(`AWS allows ${MAX[name]} ${name}, not ${value}.`);
    this.peak[name] = Math.max(this.peak[name], value);
  }
}

function noUsage(): AwsUsage {
  return { transitions: 0, invocations: 0, gigabyteSeconds: 0, readUnits: 0, writeUnits: 0, s3Reads: 0, s3Writes: 0 };
}
