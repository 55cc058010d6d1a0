import { availableParallelism } from 'node:os';
import { formatCount } from '../src/format.ts';
import { describeFailure, playHistories, seedsFrom } from '../test/histories/play.ts';
import type { Figure } from './harness.ts';

export interface HistoryOptions {
  count: number;
  seed: number;
  processes?: number;
}

/** Plays random histories against the model, and prints each failure and how often every action and outcome occurred. */
export async function* histories({ count, seed, processes }: HistoryOptions): AsyncGenerator<Figure> {
  let shown = 0;
  const { failures, counts, cpuMs } = await playHistories(seedsFrom(seed, count), {
    processes: processes ?? availableParallelism(),
    onProgress(played, { failures }) {
      for (const failure of failures.slice(shown)) console.log(`${describeFailure(failure)}\n`);
      shown = failures.length;
      if (played % 1000 === 0) console.log(`${formatCount(played)} histories, ${formatCount(shown)} failed`);
    },
  });
  for (const event of Object.keys(counts).sort()) console.log(formatCount(counts[event] ?? 0).padStart(12), event);
  console.log(`${(cpuMs / count).toFixed(0)} ms of CPU a history`);

  const total = (pattern: RegExp): string =>
    formatCount(Object.entries(counts).reduce((sum, [event, times]) => sum + (pattern.test(event) ? times : 0), 0));
  yield {
    workload:
      `Histories that broke a promise, of seeds ${formatCount(seed)} to ${formatCount(seed + count - 1)}: ` +
      `${total(/^\w+ run:/)} runs, ${total(/^struck:/)} faults, ${total(/^history: left early/)} left early`,
    result: `${formatCount(failures.length)} of ${formatCount(count)}`,
    target: '0',
    met: failures.length === 0,
  };
}
