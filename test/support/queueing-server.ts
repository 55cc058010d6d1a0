import type { Clock } from '../../src/clock.ts';

/** The latency of a server that works on `slots` calls at once, and queues the others in order of arrival. */
export function queueingLatency(clock: Clock, slots: number, workMs: () => number): () => number {
  const freeAt: number[] = new Array(slots).fill(0);
  return () => {
    const soonest = Math.min(...freeAt);
    const endsAt = Math.max(soonest, clock.now()) + workMs();
    freeAt[freeAt.indexOf(soonest)] = endsAt;
    return endsAt - clock.now();
  };
}
