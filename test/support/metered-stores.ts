import { sleep } from '../../src/clock.ts';
import { DynamoQuotaStore } from '../../src/stores/aws/dynamodb-quota-store.ts';
import type { DynamoTable, Item } from '../../src/stores/aws/dynamodb-table.ts';
import type { Ledger } from '../../src/stores/ledger.ts';
import type { VirtualClock } from './virtual-time.ts';

const ROUND_TRIP_MS = 5;

type Operand = (name?: string) => Item[string] | undefined;

/**
 * Stores in memory for a fleet in virtual time. Each worker has a real `DynamoQuotaStore`, on a table that bills as
 * DynamoDB does: a write unit for each KB of the item, refused writes included. The ledger is only a map, since each of
 * its keys is written twice in all. It knows no claims, so no two workers may have the same row.
 */
export function meteredStores(clock: VirtualClock) {
  const items = new Map<string, Item>();
  const entries = new Map<string, string>();
  /** The write units of each key in each second. */
  const units = new Map<string, number[]>();

  const table: Pick<DynamoTable, 'get' | 'updateIf'> = {
    get: (key) => sleep(clock, ROUND_TRIP_MS).then(() => items.get(key)),
    async updateIf(key, set, { when, values = {} }) {
      await sleep(clock, ROUND_TRIP_MS);
      const before = items.get(key);
      const operand: Operand = (name = '') => values[name] ?? before?.[name];
      const applied = when.split(' OR ').some((clause) => holds(clause, operand));
      if (applied) items.set(key, { ...before, ...assignments(set, operand) });

      const [seconds, second] = [units.get(key) ?? [], Math.floor(clock.elapsed() / 1000)];
      const bytes = key.length + Math.max(sizeOf(before), sizeOf(items.get(key)));
      seconds[second] = (seconds[second] ?? 0) + Math.ceil(bytes / 1024);
      units.set(key, seconds);
      return { applied, before, mayHaveLanded: false };
    },
  };
  const ledger: Ledger = {
    claim: async (keys) =>
      keys.map((key) => entries.get(key)).map((entry) => (entry ? { state: 'recorded', entry } : { state: 'claimed' })),
    lookUp: async (keys) => keys.map((key) => entries.get(key)),
    record: async (key, entry) => void entries.set(key, entry),
    release: async () => undefined,
    lease: async () => undefined,
  };

  return {
    ledger,
    quota: new DynamoQuotaStore(table),
    newQuotaStore: () => new DynamoQuotaStore(table),
    /** The keys, each with the most write units that it took in one second. The busiest is first. */
    peaks: () =>
      [...units]
        .map(([key, seconds]) => ({ key, units: Math.max(...seconds.filter(Boolean)) }))
        .sort((a, b) => b.units - a.units),
  };
}

function holds(clause: string, operand: Operand): boolean {
  const missing = /^attribute_not_exists\((\w+)\)$/.exec(clause);
  if (missing) return operand(missing[1]) === undefined;
  const [left, operator = '', right] = clause.split(' ');
  const [a, b] = [Number(operand(left)?.N), Number(operand(right)?.N)];
  const result = { '=': a === b, '<': a < b, '>=': a >= b }[operator];
  if (result === undefined) throw new Error(`Teach this table the condition ${clause}.`);
  return result;
}

function assignments(set: string, operand: Operand): Item {
  return Object.fromEntries(
    set.split(', ').map((assignment) => {
      const [name, , first, , second] = assignment.split(' ');
      return [name, second ? { N: String(Number(operand(first)?.N) + Number(operand(second)?.N)) } : operand(first)];
    }),
  );
}

function sizeOf(item: Item = {}): number {
  return Object.entries(item).reduce((sum, [name, { S, N }]) => sum + name.length + (S ?? N ?? '').length, 0);
}
