const FIRST_MS = 500;
const CAP_MS = 60_000;

/** Exponential, with jitter, and capped at 60 s. A provider's Retry-After is obeyed beyond that. */
export function backoffMs(failures: number, retryAfterMs: number | undefined, random: () => number): number {
  const backoff = Math.min(CAP_MS, FIRST_MS * 2 ** (failures - 1)) * (0.5 + random() / 2);
  return retryAfterMs === undefined ? backoff : Math.max(retryAfterMs * (1 + random() / 10), backoff / 10);
}
