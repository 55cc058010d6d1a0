import type { Budget } from '../budget/budget.ts';
import { type Pricing, pricingFor } from '../budget/pricing.ts';
import type { Job } from '../job/job.ts';
import { socketAllowance } from '../net/sockets.ts';
import { holdTurn } from '../net/turns.ts';
import { Concurrency } from '../quota/concurrency.ts';
import { Limiter } from '../quota/limiter.ts';
import { bucketName, configuredRates } from '../quota/pace.ts';
import { TokenMeter } from '../quota/tokens.ts';
import { WarmUp } from '../quota/warm-up.ts';
import type { QuotaContext } from '../stores/notes.ts';
import type { Size } from '../tasks/request.ts';
import type { Call, Task } from '../tasks/task.ts';
import { Backlog } from './backlog.ts';
import { wasServed } from './failure.ts';
import { FaultFinder } from './fault-finder.ts';
import { Health } from './health.ts';
import { type Exchange, type SenderParts, sendOnce } from './sender.ts';
import type { Stop } from './stop.ts';

/** What all the endpoints of one worker share. */
export interface EndpointHost extends QuotaContext {
  budget: Budget;
  stop: Stop;
  /** Aborts the calls in flight, just before a deadline. */
  cutOff: AbortSignal;
  /** How many workers the run has. */
  workers: number;
  /** Set on Lambda, where waiting is billed. It stops the worker until that time. */
  waitUntil?: (time: number) => void;
  warn(message: string): void;
}

/** One place that calls go to: its task, its limits, its price and its health. */
export interface Endpoint extends SenderParts {
  /** Gives the endpoint its limits, its price and its retry settings. */
  job: Job;
  random: () => number;
  backlog: Backlog;
  faults: FaultFinder;
  waitUntil: EndpointHost['waitUntil'];
  /** Makes one attempt. Undefined when the worker stopped before it was sent. */
  send(calls: Call[], size: Size, onSend?: () => void): Promise<Exchange | undefined>;
}

/** Endpoints that are opened with the same `EndpointHost` spend from one budget. */
export function openEndpoint(host: EndpointHost, job: Job, task: Task): Endpoint {
  const { clock, random, budget, stop, cutOff, workers } = host;
  const [health, backlog] = [new Health(), new Backlog()];
  const fixed = fixedConcurrency(host, job);
  const limiter = new Limiter(host, {
    name: bucketName(job, task),
    configured: configuredRates(job.limits),
    meter: new TokenMeter(task.tokenRule, task.maxOutputTokens, task.cacheReadsSkipQuota),
    workers,
    slowStart: fixed === undefined,
    signal: stop.signal,
    onFarSlot: host.waitUntil,
    onFailure: stop.fail,
  });
  // A server of the user's own takes any number of calls and queues them, whatever ceiling the job sets.
  const hasQuota = (): boolean => limiter.hasQuota && !task.concurrency?.queues;
  let pricing: Promise<Pricing> | undefined;
  const warmUp = task.cachedPrefix && new WarmUp(clock, stop.signal);

  const sendNow: Endpoint['send'] = async (calls, size, onSend) => {
    let wasSent = false;
    const exchange = await sendOnce(endpoint, calls, size, () => {
      wasSent = true;
      health.inFlight++;
      onSend?.();
    });
    if (wasSent) health.inFlight--;
    return exchange;
  };

  const endpoint: Endpoint = {
    job,
    task,
    clock,
    random,
    budget,
    stop,
    cutOff,
    health,
    backlog,
    waitUntil: host.waitUntil,
    pricing: () => (pricing ??= holdTurn(pricingFor(job, task))),
    concurrency: new Concurrency({ clock, fixed, hasQuota, ...task.concurrency }),
    limiter,
    faults: new FaultFinder({
      clock,
      stop,
      health,
      backlog,
      hasControl: task.controlRequest !== undefined,
      acceptsErrors: job.maxErrorRate === 1,
      hasManyHosts: task.hasManyHosts,
      hasPeers: workers > 1,
    }),
    send(calls, size, onSend) {
      if (!warmUp || calls[0]?.isUrgent) return sendNow(calls, size, onSend);
      return warmUp.inTurn(
        () => sendNow(calls, size, onSend),
        (exchange) => exchange !== undefined && wasServed(exchange.reply),
      );
    },
  };
  return endpoint;
}

/** This worker's share of `limits.concurrency`, if the job sets one. */
function fixedConcurrency({ workers, warn }: EndpointHost, { limits }: Job): number | undefined {
  const fixed = limits.concurrency && Math.max(1, Math.floor(limits.concurrency / workers));
  if (fixed && fixed > socketAllowance()) {
    warn(`Only ${socketAllowance()} calls fit in this process's file descriptors. Raise ulimit -n for ${fixed}.`);
  }
  return fixed;
}
