import { randomUUID } from 'node:crypto';
import { Budget } from '../budget/budget.ts';
import { type Pricing, pricingFor } from '../budget/pricing.ts';
import { accountName } from '../budget/spend.ts';
import { sleep } from '../clock.ts';
import { Health } from '../endpoint/health.ts';
import { Stop } from '../endpoint/stop.ts';
import { socketAllowance } from '../net/sockets.ts';
import { Concurrency } from '../quota/concurrency.ts';
import { Limiter } from '../quota/limiter.ts';
import { bucketName, configuredRates } from '../quota/pace.ts';
import { TokenMeter } from '../quota/tokens.ts';
import type { Task } from '../tasks/task.ts';
import type { Context } from './context.ts';
import { Dispatcher, type DispatcherParts } from './dispatcher.ts';
import { ErrorRate } from './error-rate.ts';
import { neverRepeating } from './writes.ts';

const PRICES_AFTER_MS = 250;
const TICK_MS = 1000;
const RENEW_MS = 4000;
/** How long a dead worker's claims stand where the ledger cannot see that it died. */
const LEASE_MS = 20_000;

export interface WorkerOptions {
  run: string;
  /** Names the budget. */
  outputId: string;
  /** How many workers the run has. */
  workers: number;
  /** Called about once a second, for what the worker has to tell others or hear from them. */
  onTick?(worker: Worker): Promise<void>;
}

/** Buys answers: one for a whole local run, or one for each Lambda invocation. */
export interface Worker extends Pick<DispatcherParts, 'run' | 'task' | 'stop' | 'health' | 'errorRate'> {
  dispatcher: Dispatcher;
}

/** Runs `action` with a worker, and then gives back its claims and its part of the budget. */
export async function withWorker<T>(
  context: Context,
  task: Task,
  options: WorkerOptions,
  action: (worker: Worker) => Promise<T>,
): Promise<T> {
  const { ledger, clock } = context;
  const cutOff = new AbortController();
  const parts = assemble(context, neverRepeating(task, ledger, options.run), options, cutOff.signal);
  const { owner, stop, limiter, budget } = parts;
  const worker: Worker = { ...parts, dispatcher: new Dispatcher(parts) };

  await Promise.all([ledger.lease(owner, clock.now() + LEASE_MS, true), limiter.refresh(), options.onTick?.(worker)]);
  const unwatch = watchTime(context, stop, cutOff);
  const closing = new AbortController();
  const repeat = async (everyMs: number, chore: () => Promise<unknown>): Promise<void> => {
    for (;;) {
      await sleep(clock, everyMs, closing.signal);
      if (closing.signal.aborted) return;
      await chore().catch(stop.fail);
    }
  };
  const chores = [
    sleep(clock, PRICES_AFTER_MS, closing.signal).then(async () => {
      if (!closing.signal.aborted) await parts.pricing().catch(stop.fail);
    }),
    repeat(TICK_MS, () => Promise.all([limiter.refresh(), options.onTick?.(worker)])),
    repeat(RENEW_MS, () => renewLease(context, owner, stop)),
    // A big fleet reports less often and out of step, as all its workers write to one note.
    repeat(Math.min(10_000, 1000 + 200 * options.workers) * (0.75 + context.random() / 2), () => budget.heartbeat()),
  ];

  const result = await action(worker).catch(stop.fail);
  unwatch();
  closing.abort();
  await Promise.all(chores);
  await Promise.all(
    [ledger.lease(owner, 0, true), budget.close(), limiter.close()].map((step) => step.catch(stop.fail)),
  );
  if (stop.reason?.status === 'failed') throw stop.reason.error;
  return result as T;
}

/** If the ledger is out of reach for long, the claims pass to others, and sending them would buy them twice. */
async function renewLease({ job, ledger, clock, deadline }: Context, owner: string, stop: Stop): Promise<void> {
  // Only a step with a deadline is called again. A module can hold up the event loop for longer than this.
  const mayYield = deadline !== undefined && !job.module;
  const cancel = mayYield ? clock.after(LEASE_MS - 2 * RENEW_MS, () => stop.request({ status: 'more' })) : undefined;
  await ledger.lease(owner, clock.now() + LEASE_MS, true).finally(cancel);
}

function assemble(context: Context, task: Task, options: WorkerOptions, cutOff: AbortSignal): DispatcherParts {
  const { job, ledger, clock, random, deadline } = context;
  const stop = new Stop();
  const { signal, fail: onFailure } = stop;
  const owner = randomUUID();
  let pricing: Promise<Pricing> | undefined;
  const waitUntil =
    deadline === undefined ? undefined : (until: number): void => stop.request({ status: 'wait', until });

  const fixed = job.limits.concurrency && Math.max(1, Math.floor(job.limits.concurrency / options.workers));
  if (fixed && fixed > socketAllowance()) {
    context.warn(
      `Only ${socketAllowance()} calls fit in this process's file descriptors. Raise ulimit -n for ${fixed}.`,
    );
  }

  return {
    job,
    task,
    ledger,
    clock,
    random,
    owner,
    stop,
    cutOff,
    run: options.run,
    pricing: () => (pricing ??= pricingFor(job, task)),
    health: new Health(),
    errorRate: new ErrorRate(job.maxErrorRate),
    concurrency: new Concurrency({ fixed, ...task.concurrency }),
    budget: new Budget(context, {
      name: accountName(options.outputId),
      owner,
      cap: job.budget,
      signal,
      onReached: stop.pause,
      onFailure,
    }),
    limiter: new Limiter(context, {
      name: bucketName(job, task),
      configured: configuredRates(job.limits),
      meter: new TokenMeter(task.tokenRule, task.maxOutputTokens),
      workers: options.workers,
      slowStart: fixed === undefined,
      signal,
      onFarSlot: waitUntil,
      onFailure,
    }),
    onIdle: waitUntil && (() => waitUntil(clock.now() + 30_000)),
  };
}

/** Stops the worker on an interrupt or near its deadline. Returns a function that ends the watch. */
function watchTime({ clock, deadline, signal }: Context, stop: Stop, cutOff: AbortController): () => void {
  const interrupt = (): void => stop.request({ status: 'interrupted' });
  if (signal?.aborted) interrupt();
  signal?.addEventListener('abort', interrupt);

  const left = (deadline ?? 0) - clock.now();
  const timers =
    deadline === undefined
      ? []
      : [
          clock.after(left - Math.min(120_000, left / 2), () => stop.request({ status: 'more' })),
          // A call that outlasts the drain is dropped, so that there is time to save the others.
          clock.after(left - Math.min(20_000, left / 5), () => cutOff.abort()),
        ];
  return () => {
    signal?.removeEventListener('abort', interrupt);
    for (const cancel of timers) cancel();
  };
}
