// The process that plays histories. `playHistories` bundles and starts it.
import { type Failure, type History, playHistory, playSeed } from './history.ts';

export interface Order {
  /** A number is a seed. */
  histories: (number | History)[];
  /** How many failures to shrink, which takes far longer than finding them. */
  shrinks: number;
}

export interface Result {
  failures: Failure[];
  /** How often each action and outcome occurred. */
  counts: Record<string, number>;
  cpuMs: number;
}

process.on('message', async ({ histories, shrinks }: Order) => {
  const before = process.cpuUsage();
  const failures: Failure[] = [];
  const counts: Result['counts'] = {};
  const count = (event: string): void => {
    counts[event] = (counts[event] ?? 0) + 1;
  };
  for (const history of histories) {
    const failure = await (typeof history === 'number'
      ? playSeed(history, count, failures.length < shrinks)
      : playHistory(history, count));
    if (failure) failures.push(failure);
  }
  const { user, system } = process.cpuUsage(before);
  process.send?.({ failures, counts, cpuMs: (user + system) / 1000 } satisfies Result);
});
