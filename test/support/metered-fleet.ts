import { sleep } from '../../src/clock.ts';
import type { JobDefinition } from '../../src/job/job.ts';
import { takeSeat } from '../../src/quota/seats.ts';
import { seededRandom } from '../../src/simulator/provider/random.ts';
import { exchangeNews } from '../../src/steps/work/work.ts';
import { meteredStores } from './metered-stores.ts';
import { type FleetOptions, texts, virtualFleet } from './virtual-fleet.ts';
import { virtualClock } from './virtual-time.ts';

/** A thousand workers start within one second. */
const START_EVERY_MS = 1;

/** A `virtualFleet` on `meteredStores`. */
export function meteredFleet(options: FleetOptions = {}) {
  const clock = virtualClock();
  const stores = meteredStores(clock);
  return { ...virtualFleet({ ...options, clock, stores }), stores };
}

/** Runs workers as `work` does on Lambda, each with a seat and the run's news. */
export async function runSeatedFleet(
  { workers, rowsEach, ...options }: FleetOptions & { workers: number; rowsEach: number },
  keys: Partial<JobDefinition>,
) {
  const fleet = meteredFleet(options);
  const { clock, stores } = fleet;
  const context = { quota: stores.quota, clock, random: seededRandom(options.seed ?? 1) };

  const invoke = async (_: unknown, index: number) => {
    await sleep(clock, index * START_EVERY_MS);
    const seat = await takeSeat(context, 'seats:job', workers);
    if (!seat) throw new Error('A worker found no seat.');
    return fleet
      .work(texts(rowsEach, `worker ${index} row`), keys, {
        workers,
        deadlineMs: 900_000,
        onTick: async (worker) => void (await Promise.all([exchangeNews(context, { id: 'run' }, worker), seat.keep()])),
      })
      .finally(seat.leave);
  };
  const ended = await clock.finish(Promise.all(Array.from({ length: workers }, invoke)));
  return { ...fleet, ended, peaks: stores.peaks() };
}
