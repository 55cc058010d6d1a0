import { sleep } from '../clock.ts';
import type { Outcome } from '../tasks/task.ts';
import { backoffMs } from './backoff.ts';
import type { Endpoint } from './endpoint.ts';

/** How long a flex tier may turn every call away before the run pauses. */
const PATIENCE_MS = 3_600_000;
/** On Lambda, where waiting is billed, a pool that has been busy for this long is waited for by the state machine. */
const IDLE_MS = 120_000;

/**
 * Waits after a flex tier has turned a call away for the `times`th time. That says nothing of the row, the quota or the
 * endpoint's health, so the row loses no attempt and the pace stays as it is.
 */
export async function waitOutBusyPool(
  { clock, stop, health, random, waitUntil }: Endpoint,
  { message, retryAfterMs }: Extract<Outcome, { outcome: 'throttled' }>,
  times: number,
): Promise<void> {
  const now = clock.now();
  const busyMs = health.busyFor(now);
  const waitMs = backoffMs(times, retryAfterMs && Math.min(retryAfterMs, PATIENCE_MS), random);
  if (health.inFlight === 0 && busyMs >= PATIENCE_MS) {
    return stop.pause(
      `The flex tier has had no room for an hour (${message}). Run again later. Another tier in params would ask for every row again.`,
    );
  }
  if (waitUntil && health.inFlight === 0 && busyMs >= IDLE_MS) return waitUntil(now + Math.max(waitMs, IDLE_MS));
  await sleep(clock, waitMs, stop.signal);
}
