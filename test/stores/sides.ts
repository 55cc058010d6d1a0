import { afterAll, beforeAll, onTestFinished } from 'vitest';
import { DynamoLedger } from '../../src/stores/aws/dynamodb-ledger.ts';
import { DynamoQuotaStore } from '../../src/stores/aws/dynamodb-quota-store.ts';
import { FileStore } from '../../src/stores/local/files.ts';
import { Sqlite } from '../../src/stores/local/sqlite.ts';
import { SqliteLedger } from '../../src/stores/local/sqlite-ledger.ts';
import { SqliteQuotaStore } from '../../src/stores/local/sqlite-quota-store.ts';
import { startDynalite } from '../support/dynalite.ts';
import { scratchFolder } from '../support/scratch.ts';

export const NOW = 1_800_000_000_000;

/** `[name, open]` for each side. `open(count)` gives that many workers, each with its own connection to one new store. */
export function bothSides() {
  let dynalite;
  beforeAll(async () => {
    dynalite = await startDynalite();
  });
  afterAll(() => dynalite.close());

  async function onSqlite(count) {
    const folder = scratchFolder();
    return Array.from({ length: count }, () => {
      const sqlite = new Sqlite(folder);
      onTestFinished(() => sqlite.close());
      return { ledger: new SqliteLedger(sqlite), quota: new SqliteQuotaStore(sqlite) };
    });
  }

  async function onDynamoDb(count) {
    const options = { ...(await dynalite.newTable()), objects: new FileStore(), overflow: scratchFolder() };
    return Array.from({ length: count }, () => ({
      ledger: new DynamoLedger(options),
      quota: new DynamoQuotaStore(options),
    }));
  }

  return [
    ['SQLite', onSqlite],
    ['DynamoDB', onDynamoDb],
  ];
}
