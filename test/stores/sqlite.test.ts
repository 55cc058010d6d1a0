import { expect, onTestFinished, test } from 'vitest';
import { Sqlite } from '../../src/stores/local/sqlite.ts';
import { SqliteLedger } from '../../src/stores/local/sqlite-ledger.ts';
import { scratchFolder } from '../support/scratch.ts';

function open(folder) {
  const sqlite = new Sqlite(folder);
  onTestFinished(() => sqlite.close());
  return sqlite;
}

test('every connection finds the latest entry of each key, before and after it is indexed', async () => {
  const folder = scratchFolder();
  const ledgers = [new SqliteLedger(open(folder)), new SqliteLedger(open(folder))];
  const expected = new Map();
  for (let round = 0; round < 9; round++) {
    const [writer, reader] = round % 2 ? ledgers : ledgers.toReversed();
    // Each round records new keys, replaces some of the round before, and withdraws an old one as 0.1.0 did.
    const keys = Array.from({ length: 12_000 }, (_, index) => `key ${round * 11_000 + index}`);
    await Promise.all(keys.map((key) => writer.record(key, `${key} of round ${round}`)));
    for (const key of keys) expected.set(key, `${key} of round ${round}`);
    open(folder).change('INSERT INTO entries (key, entry) VALUES (?, NULL)', `key ${round}`);
    expected.set(`key ${round}`, undefined);

    const sample = [...expected.keys()].filter((_, index) => index < 10 || index % 97 === 0);
    for (const ledger of [writer, reader, new SqliteLedger(open(folder))]) {
      expect(await ledger.lookUp(sample)).toEqual(sample.map((key) => expected.get(key)));
    }
  }
  expect(open(folder).first('SELECT count(*) FROM latest')[0]).toBeGreaterThan(80_000);
});

test('a ledger of a later format is refused by name', () => {
  const folder = scratchFolder();
  open(folder).change('PRAGMA user_version = 2');
  expect(() => new Sqlite(folder)).toThrow(/ledger.db was written by a newer rowcall/);
});
