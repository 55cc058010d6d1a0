// If hundreds of large replies arrived together, all would be in memory before the first was stored. So they are read
// a few at a time, and the rest wait in their sockets. The state is the process's, as memory is.
const PER_TURN = 2;
/** A turn ends after this long even if it is held, so that a stalled write only slows the reading. */
const LONGEST_TURN_MS = 250;

const waiting = new Set<() => void>();
const holds = new Set<Promise<unknown>>();
let taken = 0;

/** Pauses a large reply until its turn, or for `mostMs`. No reply waits for another to end, so a slow one holds up nothing. */
export function takeTurn(reply: { pause(): void; resume(): void }, mostMs: number): void {
  if (taken === 0) setImmediate(endTurn);
  if (taken++ < PER_TURN) return;
  const resume = (): void => {
    clearTimeout(timer);
    waiting.delete(resume);
    reply.resume();
  };
  const timer = setTimeout(resume, mostMs);
  waiting.add(resume);
  reply.pause();
}

/** Keeps the next large replies waiting for `work`, without which they would pile up. */
export function holdTurn<T>(work: Promise<T>): Promise<T> {
  const held = work.finally(() => holds.delete(held));
  holds.add(held);
  return held;
}

export function untilUnheld(): Promise<unknown> {
  return Promise.allSettled(holds);
}

async function endTurn(): Promise<void> {
  if (holds.size > 0) {
    await new Promise((resolve) => {
      const timer = setTimeout(resolve, LONGEST_TURN_MS);
      void untilUnheld().then(() => resolve(clearTimeout(timer)));
    });
  }
  const admitted = [...waiting].slice(0, PER_TURN);
  taken = admitted.length;
  if (taken > 0) setImmediate(endTurn);
  for (const resume of admitted) resume();
}
