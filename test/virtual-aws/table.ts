import { type Clock, sleep } from '../../src/clock.ts';
import type { AwsUsage } from '../../src/estimate/aws-overhead.ts';
import type { Ledger } from '../../src/stores/ledger.ts';
import type { QuotaStore } from '../../src/stores/quota-store.ts';
import { MemoryLedger, MemoryQuotaStore } from '../histories/world/memory-stores.ts';
import { sockets } from './sockets.ts';

const ROUND_TRIP_MS = 5;
const MAX_ITEM_BYTES = 400 * 1024;
const UNITS_PER_KEY_SECOND = { writeUnits: 1000, readUnits: 3000 };
const UNIT_BYTES = { writeUnits: 1024, readUnits: 4096 };
/** An item's key and its small attributes. */
const OVERHEAD_BYTES = 120;

/** A DynamoDB table in memory. It bills refused writes too, and throttles a key that is over its units. */
export class Table {
  /** The most write units that one shared key took in one second. */
  peakWriteUnits = 0;
  throttled = 0;
  readonly #ledger = new MemoryLedger();
  readonly #quota = new MemoryQuotaStore();
  readonly #clock: Clock;
  readonly #taken = new Map<string, number>();
  #second = 0;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  /** The table as one function reaches it. */
  client(usage: AwsUsage): { ledger: Ledger; quota: QuotaStore } {
    const [ledger, quota] = [this.#ledger, this.#quota];
    const [claims, records] = [24, 40].map((count) => sockets(this.#clock, count, ROUND_TRIP_MS));
    // A ledger's key is written twice in all, so it cannot be throttled.
    const write = (pool = claims, bytes = 0): Promise<void> | undefined => {
      usage.writeUnits += unitsOf('writeUnits', bytes);
      return pool?.();
    };
    const read = (keys: string[]): Promise<void> | undefined => {
      usage.readUnits += keys.length;
      return claims?.();
    };
    const shared = async (kind: keyof typeof UNIT_BYTES, name: string, text?: string): Promise<void> => {
      const units = unitsOf(kind, (text ?? (await quota.read(name))?.text ?? '').length);
      await this.#take(kind, name, units);
      usage[kind] += units;
    };
    return {
      ledger: {
        async claim(keys, owner, now) {
          await read(keys);
          const results = await ledger.claim(keys, owner, now);
          await Promise.all(results.map(({ state }) => state === 'claimed' && write()));
          return results;
        },
        async record(key, entry) {
          await write(records, entry.length);
          return ledger.record(key, entry);
        },
        async release(keys, owner) {
          await Promise.all(keys.map(() => write()));
          return ledger.release(keys, owner);
        },
        async lookUp(keys) {
          await read(keys);
          return ledger.lookUp(keys);
        },
        async lease(owner, until) {
          await write(records);
          return ledger.lease(owner, until);
        },
      },
      quota: {
        reserve: (name, ...rest) => shared('writeUnits', name).then(() => quota.reserve(name, ...rest)),
        read: (name) => shared('readUnits', name).then(() => quota.read(name)),
        write: (name, text, revision) => shared('writeUnits', name, text).then(() => quota.write(name, text, revision)),
      },
    };
  }

  /** A throttled request is sent again in the next second, as the stores' back-off would have it. */
  async #take(kind: keyof typeof UNIT_BYTES, name: string, units: number): Promise<void> {
    for (await sleep(this.#clock, ROUND_TRIP_MS); ; this.throttled++) {
      const second = Math.floor(this.#clock.now() / 1000);
      if (second !== this.#second) this.#taken.clear();
      this.#second = second;
      const taken = (this.#taken.get(`${kind} ${name}`) ?? 0) + units;
      if (taken <= UNITS_PER_KEY_SECOND[kind]) {
        this.#taken.set(`${kind} ${name}`, taken);
        if (kind === 'writeUnits') this.peakWriteUnits = Math.max(this.peakWriteUnits, taken);
        return;
      }
      await sleep(this.#clock, 1000 - (this.#clock.now() % 1000));
    }
  }
}

function unitsOf(kind: keyof typeof UNIT_BYTES, bytes: number): number {
  if (bytes + OVERHEAD_BYTES > MAX_ITEM_BYTES) throw new Error(`DynamoDB takes no item of ${bytes} bytes.`);
  return Math.ceil((bytes + OVERHEAD_BYTES) / UNIT_BYTES[kind]);
}
