import { type Clock, sleep } from '../../src/clock.ts';

/** Returns a function that waits for a free socket, and then for one round trip on it. */
export function sockets(clock: Clock, count: number, roundTripMs: number): () => Promise<void> {
  const freeAt: number[] = Array(count).fill(0);
  let next = 0;
  return () => {
    const socket = next++ % count;
    const endsAt = Math.max(freeAt[socket] ?? 0, clock.now()) + roundTripMs;
    freeAt[socket] = endsAt;
    return sleep(clock, endsAt - clock.now());
  };
}
