import { expect, test } from 'vitest';
import { Budget } from '../../src/budget/budget.ts';
import { sleep } from '../../src/clock.ts';
import { seededRandom } from '../../src/simulator/provider/random.ts';
import { virtualClock } from '../support/virtual-time.ts';

const STORE_MS = 5;
/** What DynamoDB's item holds besides the note: its key, and the tokens of its last writers. */
const ITEM_OVERHEAD_BYTES = 400;
const CALL_MS = 4000;
const WORST_USD = 0.01;

/** Notes in memory, billed as DynamoDB bills them: a write unit for each KB of the item, refused writes included. */
function meteredNotes(clock) {
  const notes = new Map();
  const units = new Map();
  return {
    notes,
    /** The most that one key took in one second. */
    peakUnits: () => Math.max(...units.values()),
    read: (name) => sleep(clock, STORE_MS).then(() => notes.get(name)),
    async write(name, text, revision) {
      await sleep(clock, STORE_MS);
      const second = `${name} ${Math.floor(clock.elapsed() / 1000)}`;
      units.set(second, (units.get(second) ?? 0) + Math.ceil((text.length + ITEM_OVERHEAD_BYTES) / 1024));
      if ((notes.get(name)?.revision ?? 0) !== revision) return false;
      notes.set(name, { text, revision: revision + 1 });
      return true;
    },
  };
}

/** Workers that all start at once, and each keep two calls in flight until the budget is reached or the time is up. */
async function runFleet({ workers, usd, billOf, openEnded, seconds = 600, startMsOf = () => 0 }) {
  const clock = virtualClock();
  const random = seededRandom(5);
  const quota = meteredNotes(clock);
  const pricing = { id: 'job', openEnded };
  const calls = [];

  async function work(index) {
    await sleep(clock, startMsOf(index));
    const stop = new AbortController();
    const { signal } = stop;
    const owner = `worker-of-a-big-fleet-${String(index).padStart(14, '0')}`;
    const onFailure = (error) => expect.unreachable(String(error));
    const options = { name: 'budget', owner, cap: { usd }, workers, signal, onReached: () => stop.abort(), onFailure };
    const budget = new Budget({ quota, clock, random }, options);
    const cancel = clock.after(seconds * 1000, () => stop.abort());
    const send = async () => {
      while (!signal.aborted) {
        const reservation = await budget.reserve(pricing, WORST_USD);
        if (!reservation) return;
        const call = { at: clock.elapsed(), usd: billOf(random) };
        calls.push(call);
        await sleep(clock, CALL_MS * (0.5 + random()));
        budget.settle(reservation, call.usd);
      }
    };
    const beat = async () => {
      while (!signal.aborted)
        await sleep(clock, budget.heartbeatMs, signal).then(() => signal.aborted || budget.heartbeat());
    };
    await Promise.all([send(), send(), beat()]);
    cancel();
    await budget.close();
  }

  await clock.finish(Promise.all(Array.from({ length: workers }, (_, index) => work(index))));
  const spent = calls.reduce((sum, call) => sum + call.usd, 0);
  const account = JSON.parse(quota.notes.get('budget').text);
  expect(account.total).toBeCloseTo(spent, 6);
  expect(Object.values(account.leases).filter(({ held }) => held > 0)).toEqual([]);
  return { calls, spent, peakUnits: quota.peakUnits() };
}

const typicalBill = (random) => WORST_USD * (0.1 + 0.4 * random());

test('1,000 workers keep their pace, with no key above 300 write units a second', { tags: ['slow'] }, async () => {
  const { calls, peakUnits } = await runFleet({ workers: 1000, usd: 1e4, billOf: typicalBill, seconds: 35 });
  expect(peakUnits).toBeLessThan(300);
  const unhindered = (2 * 1000 * 20_000) / CALL_MS;
  expect(calls.filter(({ at }) => at >= 15_000 && at < 35_000).length).toBeGreaterThan(0.99 * unhindered);
});

// Up to 16 workers lease from the account itself, and more from pools.
const FLEETS = [16, Number(process.env.BUDGET_WORKERS ?? 24)];

test.for(FLEETS)('%i workers spend all of a budget, and no more', async (workers) => {
  const usd = workers * 0.03;
  const { spent, peakUnits } = await runFleet({ workers, usd, billOf: typicalBill });
  expect(spent).toBeLessThanOrEqual(usd);
  expect(spent).toBeGreaterThan(usd - WORST_USD);
  expect(peakUnits).toBeLessThan(300);
});

test.for([8, 24])('one of %i workers makes the first call of an open-ended job', async (workers) => {
  const billOf = (random) => 0.5 + random();
  const { calls, spent } = await runFleet({ workers, usd: 30, billOf, openEnded: 'it searches' });
  expect(calls[1].at - calls[0].at).toBeGreaterThanOrEqual(CALL_MS / 2);
  expect(spent).toBeLessThanOrEqual(30);
  expect(spent).toBeGreaterThan(28);
});

test.for([8, 24])("one worker's bill above its reservation raises those of %i others", async (others) => {
  const startMsOf = (index) => (index === 0 ? 0 : 2 * CALL_MS);
  const { spent } = await runFleet({ workers: others + 1, usd: 10.5, billOf: () => 1, startMsOf });
  expect(spent).toBe(10);
});
