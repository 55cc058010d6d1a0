import type { Job } from '../job/job.ts';
import type { Versioned } from '../stores/documents.ts';
import type { Rates, Task } from '../tasks/task.ts';

/** What the workers on one quota have learned about it. The quota store keeps it under the bucket's name. */
export interface Pace extends Versioned {
  /** The limits in the headers of the reply to a call sent `at`. */
  advertised?: { rates: Rates; at: number };
  /** The request rate chosen after 429s. It grows with time, so probing upward needs no writes. */
  backoff?: { rpm: number; at: number };
  /** No worker sends before this time. */
  holdUntil?: number;
  /** When the rate last dropped to half. It is back to full RAMP_MS later. */
  rampFrom?: number;
}

export const DIMENSIONS = ['rpm', 'tpm', 'inputTpm', 'outputTpm'] as const;

/** Limits that no reply has repeated for this long are forgotten. */
export const ADVERTISED_LIFE_MS = 10 * 60_000;
/** If the provider asks for a longer wait than this, the run pauses instead. */
export const LONGEST_WAIT_MS = 5 * 60_000;
const RAMP_MS = 2000;
/** Clocks drift and packets bunch, so running at exactly the limit would trip it now and then. */
const HEADROOM = 0.995;
/** Once the rate has grown by this factor since a backoff without another 429, the backoff is dropped. */
const FORGOTTEN_GROWTH = 50;

export function bucketName(job: Job, task: Task): string {
  return `quota:${job.limits.quota ?? task.quotaName}`;
}

export function configuredRates({ rps, rpm, tpm, inputTpm, outputTpm }: Job['limits']): Rates {
  return { rpm: rps === undefined ? rpm : rps * 60, tpm, inputTpm, outputTpm };
}

/** In each dimension, the lowest of the rates. Undefined when none of them limits anything. */
function lowestRates(...candidates: (Rates | undefined)[]): Rates | undefined {
  let lowest: Rates | undefined;
  for (const dimension of DIMENSIONS) {
    const rate = Math.min(...candidates.map((rates) => rates?.[dimension] ?? Infinity));
    if (rate !== Infinity) lowest = { ...lowest, [dimension]: rate };
  }
  return lowest;
}

/** The quota itself: the job's limits are a ceiling that the provider's headers can only lower. */
export function knownRates(configured: Rates, pace: Pace, now: number): Rates | undefined {
  const { advertised } = pace;
  return lowestRates(configured, advertised && now - advertised.at < ADVERTISED_LIFE_MS ? advertised.rates : undefined);
}

/** The quota to plan by, before any call: what the provider last stated counts, however long ago that was. */
export function expectedRates(limits: Job['limits'], pace: Pace | undefined): Rates | undefined {
  return lowestRates(configuredRates(limits), pace?.advertised?.rates);
}

/** The rates to send at. Undefined while nothing is known. */
export function currentRates(configured: Rates, pace: Pace, now: number): Rates | undefined {
  const rates = lowestRates(knownRates(configured, pace, now), { rpm: backoffRpm(pace, now) });
  if (!rates) return undefined;
  const ramp = Math.min(1, 0.5 + (0.5 * Math.max(0, now - (pace.rampFrom ?? -Infinity))) / RAMP_MS);
  for (const dimension of DIMENSIONS) {
    if (rates[dimension] !== undefined) rates[dimension] *= HEADROOM * ramp;
  }
  return rates;
}

/**
 * The rate that a backoff allows by now. It stays near the rate chosen after the 429s and then speeds up: 25% more
 * after 6 s, and double after 12 s. Below 1,200 a minute it grows more slowly.
 */
function backoffRpm({ backoff }: Pace, now: number): number | undefined {
  if (!backoff) return undefined;
  const seconds = (Math.max(0, now - backoff.at) / 1000) * Math.min(1, Math.max(0.25, backoff.rpm / 1200));
  const growth = Math.exp(0.015 * seconds + 0.004 * seconds ** 2);
  return growth < FORGOTTEN_GROWTH ? backoff.rpm * growth : undefined;
}
