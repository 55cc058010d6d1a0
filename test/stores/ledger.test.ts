import { randomBytes } from 'node:crypto';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { bothSides, NOW } from './sides.ts';

const MINUTE = 60_000;
const CLAIMED = { state: 'claimed' };
const heldBy = (owner) => ({ state: 'held', owner });
const recorded = (entry) => ({ state: 'recorded', entry });

describe.each(bothSides())('the ledger on %s', (_, open) => {
  /** Ledgers whose owners w0, w1, … hold a lease for a minute. */
  async function workers(count) {
    const ledgers = (await open(count)).map(({ ledger }) => ledger);
    for (const [index, ledger] of ledgers.entries()) await ledger.lease(`w${index}`, NOW + MINUTE, true);
    return ledgers;
  }

  test('says of each key, in order, whether it is claimed, held or recorded', async () => {
    const [first, second] = await workers(2);
    await first.claim(['held', 'done'], 'w0', NOW);
    await first.record('done', 'answer');
    await second.claim(['mine'], 'w1', NOW);
    expect(await second.claim(['new', 'held', 'done', 'mine'], 'w1', NOW)).toEqual([
      CLAIMED,
      heldBy('w0'),
      recorded('answer'),
      CLAIMED,
    ]);
    expect(await second.lookUp(['held', 'done', 'other', 'done'])).toEqual([undefined, 'answer', undefined, 'answer']);
    expect([await first.claim([], 'w0', NOW), await first.lookUp([])]).toEqual([[], []]);
  });

  test('keeps any entry exactly', async () => {
    const [writer, reader] = await workers(2);
    const entries = [
      '',
      JSON.stringify({ value: 'naïve 🎉 "quoted" \\ \0 \ud800' }),
      '\ufeff123',
      '日本語'.repeat(1000),
      randomBytes(9000).toString('base64'),
      randomBytes(1_000_000).toString('base64'),
    ];
    const keys = entries.map((_, index) => `k${index}`);
    await Promise.all(keys.map((key, index) => writer.record(key, entries[index])));
    expect(await reader.lookUp(keys)).toEqual(entries);
    expect(await reader.claim(keys, 'w1', NOW)).toEqual(entries.map(recorded));
  });

  test('holds a claim for as long as its lease is renewed, and no longer', async () => {
    const [first, second] = await workers(2);
    await first.claim(['a'], 'w0', NOW);
    await first.lease('w0', NOW + 2 * MINUTE, true);
    expect(await second.claim(['a'], 'w1', NOW + 2 * MINUTE - 1)).toEqual([heldBy('w0')]);
    expect(await second.claim(['a'], 'w1', NOW + 2 * MINUTE)).toEqual([CLAIMED]);
  });

  test("frees an owner's claims when its lease is ended, and keeps its answers", async () => {
    const [first, second] = await workers(2);
    await first.claim(['a', 'b'], 'w0', NOW);
    await first.record('b', 'answer');
    await first.lease('w0', 0, true);
    expect(await second.claim(['a', 'b'], 'w1', NOW)).toEqual([CLAIMED, recorded('answer')]);
  });

  test('gives each key to one of many rivals: a new key, or a dead owner’s', async () => {
    const ledgers = await workers(6);
    const keys = Array.from({ length: 30 }, (_, index) => `k${index}`);
    await ledgers[0].lease('dead', NOW - 1, false);
    await ledgers[0].claim(keys.slice(15), 'dead', NOW - MINUTE);
    const claims = await Promise.all(ledgers.map((ledger, index) => ledger.claim(keys, `w${index}`, NOW)));
    for (let key = 0; key < keys.length; key++) {
      const outcomes = claims.map((results) => results[key]);
      const winner = outcomes.findIndex(({ state }) => state === 'claimed');
      expect(outcomes).toEqual(outcomes.map((_, index) => (index === winner ? CLAIMED : heldBy(`w${winner}`))));
    }
  });

  test('behaves like a map of keys under any sequence of steps', { tags: ['slow'] }, async () => {
    const ledgers = await workers(3);
    const step = fc.record({
      action: fc.constantFrom('claim', 'claim', 'record', 'release', 'renew', 'end'),
      worker: fc.nat(2),
      keys: fc.uniqueArray(fc.constantFrom('a', 'b', 'c'), { minLength: 1 }),
      entry: fc.constantFrom('x', 'y'),
      // An owner may seem alive for a second longer than it is.
      seconds: fc.integer({ min: 1, max: 25 }),
    });
    let now = NOW;
    let names = 0;

    const holds = async (steps) => {
      const prefix = `${names++}:`;
      const model = new Map();
      const leases = new Map();
      const owners = [];
      const renew = (worker) => {
        owners[worker] ??= `owner${names++}`;
        leases.set(owners[worker], now + MINUTE);
        return ledgers[worker].lease(owners[worker], now + MINUTE, true);
      };
      const claim = (key, owner) => {
        const known = model.get(key);
        if (known?.state === 'recorded' || (known?.owner !== owner && leases.get(known?.owner) > now)) return known;
        model.set(key, heldBy(owner));
        return CLAIMED;
      };

      for (const { action, worker, entry, seconds, ...rest } of steps) {
        now += seconds * 1000;
        if (!owners[worker] || action === 'renew') await renew(worker);
        const [ledger, owner, keys] = [ledgers[worker], owners[worker], rest.keys.map((key) => prefix + key)];
        const [key] = keys;
        if (action === 'claim') {
          expect(await ledger.claim(keys, owner, now)).toEqual(keys.map((each) => claim(each, owner)));
        } else if (action === 'record') {
          model.set(key, recorded(entry));
          await ledger.record(key, entry);
        } else if (action === 'release') {
          for (const each of keys) if (model.get(each)?.owner === owner) model.delete(each);
          await ledger.release(keys, owner);
        } else if (action === 'end') {
          leases.delete(owner);
          owners[worker] = undefined;
          await ledger.lease(owner, 0, true);
        }
        expect(await ledger.lookUp(keys)).toEqual(keys.map((each) => model.get(each)?.entry));
      }
    };
    await fc.assert(fc.asyncProperty(fc.array(step, { minLength: 20, maxLength: 30 }), holds), {
      seed: 1,
      numRuns: 20,
    });
  });
});
