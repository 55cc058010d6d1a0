import type { Job } from '../job/job.ts';
import type { Rates } from '../tasks/task.ts';

export const DEFAULT_MAX_WORKERS = 50;

/** A Lambda function has 800 sockets. The rest are left for the slow last calls of the previous chunk. */
const CALLS_PER_WORKER = 500;
/** Assumed to be slow, because a spare worker costs cents while a missing one wastes quota. */
const ASSUMED_LATENCY_SECONDS = 5;
const ASSUMED_TOKENS = 200;
const WORKERS_FOR_UNKNOWN_QUOTA = 8;

/** How many workers it takes to fill a quota: quota × latency calls in flight. */
export function workersFor(job: Job, rates: Rates | undefined, maxWorkers: number): number {
  const { concurrency } = job.limits;
  const wanted = (): number => {
    // A module's work is done in the worker itself, so every worker adds speed.
    if (job.module) return rates ? workersForRates(rates) : maxWorkers;
    if (concurrency) return Math.ceil(concurrency / CALLS_PER_WORKER) + 1;
    return rates ? workersForRates(rates) : WORKERS_FOR_UNKNOWN_QUOTA;
  };
  return Math.min(wanted(), concurrency ?? Infinity, maxWorkers);
}

function workersForRates({ rpm = Infinity, tpm = Infinity, inputTpm = Infinity, outputTpm = Infinity }: Rates): number {
  const perSecond =
    Math.min(rpm, tpm / ASSUMED_TOKENS, inputTpm / ASSUMED_TOKENS, outputTpm / (ASSUMED_TOKENS / 4)) / 60;
  // One extra worker keeps the quota in use while another is between two chunks.
  return Math.ceil((perSecond * ASSUMED_LATENCY_SECONDS) / CALLS_PER_WORKER) + (perSecond >= 5 ? 1 : 0);
}
