import { setImmediate } from 'node:timers/promises';

/** A clock that jumps to its next timer whenever nothing else is left to do. It suits code that does no real I/O. */
export function virtualClock() {
  const start = Date.UTC(2026, 0, 1);
  let now = start;
  /** By the millisecond at which they are due. A Set keeps the order in which they were set. */
  const timers = new Map<number, Set<{ callback(): void }>>();
  /** Those milliseconds, the soonest last. */
  const times: number[] = [];
  return {
    now: () => now,
    elapsed: () => now - start,
    after(ms: number, callback: () => void) {
      const [at, timer] = [now + Math.max(1, Math.ceil(ms)), { callback }];
      if (!timers.has(at)) {
        timers.set(at, new Set());
        times.splice(times.findLastIndex((time) => time > at) + 1, 0, at);
      }
      timers.get(at)?.add(timer);
      return () => void timers.get(at)?.delete(timer);
    },
    /** Runs the clock until the promise settles. */
    async finish<T>(promise: Promise<T>, limitMs = 3_600_000): Promise<T> {
      let settled = false;
      const result = promise.finally(() => {
        settled = true;
      });
      result.catch(() => undefined);
      for (;;) {
        // The ledger commits after two turns of the event loop.
        for (let turn = 0; turn < 3; turn++) await setImmediate();
        if (settled) return result;
        if (now - start > limitMs) throw new Error(`Still running after ${limitMs} virtual ms.`);
        while (timers.get(times.at(-1) ?? 0)?.size === 0) timers.delete(times.pop() ?? 0);
        now = times.pop() ?? now + 1000;
        for (const { callback } of timers.get(now) ?? []) callback();
        timers.delete(now);
      }
    },
  };
}

export type VirtualClock = ReturnType<typeof virtualClock>;
