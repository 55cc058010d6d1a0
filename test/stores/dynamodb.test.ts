import { randomBytes } from 'node:crypto';
import { readdirSync, rmSync } from 'node:fs';
import { DynamoDBClient, PutItemCommand, ScanCommand } from '@aws-sdk/client-dynamodb';
import { afterAll, beforeAll, describe, expect, test, vi } from 'vitest';
import { DynamoLedger } from '../../src/stores/aws/dynamodb-ledger.ts';
import { DynamoQuotaStore } from '../../src/stores/aws/dynamodb-quota-store.ts';
import { FileStore } from '../../src/stores/local/files.ts';
import { startDynalite } from '../support/dynalite.ts';
import { throughProxy } from '../support/emulators.ts';
import { scratchFolder } from '../support/scratch.ts';

const NOW = 1_800_000_000_000;
const DAY = 86_400_000;
const CLAIMED = { state: 'claimed' };

let dynalite;
beforeAll(async () => {
  dynalite = await startDynalite();
});
afterAll(() => dynalite.close());

/** `ledger` and `quota` go through the proxy, and `rival` goes straight to the same table. */
async function open(options) {
  const direct = await dynalite.newTable();
  const { proxy, client } = await throughProxy(dynalite);
  const proxied = { ...direct, client };
  const clock = { time: NOW, now: () => clock.time };
  const shared = { objects: new FileStore(), overflow: scratchFolder(), clock, ...options };
  const rival = { ledger: new DynamoLedger({ ...direct, ...shared }), quota: new DynamoQuotaStore(direct) };
  await rival.ledger.lease('me', NOW + 100 * DAY);
  await rival.ledger.lease('rival', NOW + 100 * DAY);
  const admin = new DynamoDBClient(direct.client);
  return {
    ...shared,
    proxy,
    proxied,
    rival,
    ledger: new DynamoLedger({ ...proxied, ...shared }),
    quota: new DynamoQuotaStore(proxied),
    items: async () => (await admin.send(new ScanCommand({ TableName: direct.table }))).Items,
    putItem: (Item) => admin.send(new PutItemCommand({ TableName: direct.table, Item })),
  };
}

const keysOf = (count, prefix = 'k') => Array.from({ length: count }, (_, index) => `${prefix}${index}`);

describe('the cost of the ledger', () => {
  test('is one read and two writes for a new key, and the read alone for a known one', async () => {
    const { proxy, ledger } = await open();
    const keys = keysOf(150);
    await ledger.claim(keys, 'me', NOW);
    await Promise.all(keys.map((key) => ledger.record(key, 'answer')));
    await ledger.claim(keys, 'me', NOW);
    expect([proxy.count('BatchGetItem'), proxy.count('PutItem'), proxy.log.length]).toEqual([4, 300, 304]);
  });

  test('is one write unit for the longest plain entry, and for longer text that deflates', async () => {
    const { ledger, items } = await open({ ttlDays: 30 });
    await ledger.record('a'.repeat(64), randomBytes(660).toString('base64'));
    await ledger.record('b'.repeat(64), 'The card was declined. '.repeat(200));
    const sizeOf = (item) =>
      Object.entries(item).reduce((sum, [name, { S, N, B }]) => sum + name.length + (S ?? N ?? B).length, 0);
    expect(Math.max(...(await items()).map(sizeOf))).toBeLessThanOrEqual(1024);
  });

  test("is one read of a rival's lease each second, however many keys wait for it", async () => {
    const { proxy, ledger, rival } = await open();
    await rival.ledger.claim(keysOf(50), 'rival', NOW);
    for (const elapsed of [0, 500, 999, 1000]) await ledger.claim(keysOf(50), 'me', NOW + elapsed);
    expect([proxy.count('GetItem'), proxy.count('PutItem')]).toEqual([2, 0]);
  });
});

describe('the ledger', () => {
  test('records and renews its lease while a flood of claims is stuck, within 80 sockets', async () => {
    const { proxy, ledger, quota } = await open();
    let unblock;
    const blocked = new Promise((resolve) => {
      unblock = resolve;
    });
    proxy.inject = ({ body }) => (body.includes('holder') ? blocked : undefined);
    const claims = Promise.all(['a', 'b', 'c', 'd', 'e'].map((prefix) => ledger.claim(keysOf(30, prefix), 'me', NOW)));
    await vi.waitFor(() => expect(proxy.count('PutItem')).toBe(24), 30_000);
    const others = (key) => [
      ledger.record(key, 'x'),
      ledger.lease(key, NOW),
      quota.read(key),
      quota.reserve(key, 1, NOW),
    ];
    await Promise.all(keysOf(60).flatMap(others));
    expect(proxy.peakSockets).toBeLessThanOrEqual(80);
    unblock();
    expect((await claims).flat()).toEqual(Array(150).fill(CLAIMED));
  });

  test('outlasts throttling and unprocessed keys', async () => {
    const { proxy, ledger } = await open();
    const keys = keysOf(5);
    proxy.script('PutItem', ...Array(15).fill('throttled'));
    await Promise.all(keys.map((key) => ledger.record(key, key)));
    proxy.script('BatchGetItem', 'throttled', ...Array(6).fill('unprocessed keys'));
    expect(await ledger.lookUp(keys)).toEqual(keys);
    expect(proxy.count('BatchGetItem')).toBe(8);
  });

  test.each(['lost reply', '500 after writing', 'silence after writing'])('knows its claim after %s', async (fault) => {
    const { proxy, ledger } = await open();
    proxy.script('PutItem', fault);
    expect(await ledger.claim(['a'], 'me', NOW)).toEqual([CLAIMED]);
    expect(proxy.count('PutItem')).toBe(2);
  });

  test('yields to a rival that claims or records between its read and its write', async () => {
    const { proxy, ledger, rival } = await open();
    await rival.ledger.claim(['b'], 'dead', NOW);
    proxy.inject = async ({ operation }) => {
      if (operation !== 'PutItem') return;
      await rival.ledger.claim(['a'], 'rival', NOW);
      await rival.ledger.record('b', 'late');
    };
    expect(await ledger.claim(['a', 'b'], 'me', NOW)).toEqual([
      { state: 'held', owner: 'rival' },
      { state: 'recorded', entry: 'late' },
    ]);
  });

  test('takes the item that DynamoDB sends with a failed condition, without another read', async () => {
    const { proxy, ledger } = await open();
    const Item = { pk: { S: 'key#a' }, v: { N: '1' }, entry: { S: 'theirs' }, stamp: { S: 'x' } };
    proxy.script('PutItem', { status: 400, body: JSON.stringify({ __type: 'ConditionalCheckFailedException', Item }) });
    expect(await ledger.claim(['a'], 'me', NOW)).toEqual([{ state: 'recorded', entry: 'theirs' }]);
    expect(proxy.count('GetItem')).toBe(0);
  });

  test('keeps a large entry in the object store, and forgets it if the object is gone', async () => {
    const { ledger, overflow } = await open();
    await ledger.record('a', randomBytes(500_000).toString('base64'));
    expect(readdirSync(overflow)).toHaveLength(1);
    rmSync(overflow, { recursive: true });
    expect(await ledger.claim(['a'], 'me', NOW)).toEqual([CLAIMED]);
  });

  test('forgets an expired entry that is still in the table', async () => {
    const { ledger, clock } = await open({ ttlDays: 7 });
    await ledger.record('a', 'old');
    clock.time += 7 * DAY - 1;
    expect(await ledger.lookUp(['a'])).toEqual(['old']);
    clock.time += 1;
    expect(await ledger.lookUp(['a'])).toEqual([undefined]);
    expect(await ledger.claim(['a'], 'me', clock.time)).toEqual([CLAIMED]);
  });

  test('gives claims and leases an expiry, and by default none to entries', async () => {
    const { ledger, items } = await open();
    await ledger.claim(['a', 'b'], 'me', NOW);
    await ledger.record('a', 'kept');
    expect((await items()).filter((item) => !item.expires).map((item) => item.pk.S)).toEqual(['key#a']);
  });
});

describe('the bucket', () => {
  test.each([
    ['busy', 50],
    ['idle', 1000],
  ])('costs one write for each reservation while it stays %s', async (_, step) => {
    const { proxy, quota } = await open();
    for (let turn = 0; turn < 20; turn++) await quota.reserve('q', 50, NOW + turn * step);
    expect(proxy.log).toHaveLength(20);
  });

  test('costs one write for a worker that comes by now and then while others keep it busy', async () => {
    const { proxy, quota, rival } = await open();
    for (let turn = 0; turn < 10; turn++) {
      await rival.quota.reserve('q', 500, NOW + turn * 510);
      await quota.reserve('q', 10, NOW + turn * 510);
    }
    expect(proxy.log).toHaveLength(11);
  });

  test('costs one extra write each when 64 workers find it idle together', async () => {
    const { proxy, proxied } = await open();
    const workers = Array.from({ length: 64 }, () => new DynamoQuotaStore(proxied));
    const slices = await Promise.all(workers.map((worker) => worker.reserve('q', 50, NOW)));
    expect(slices.map(({ startsAt }) => startsAt).sort()).toEqual(workers.map((_, index) => NOW + index * 50));
    expect(proxy.log).toHaveLength(127);
  });

  test('wastes a slice whose reply was lost, and never hands it out twice', async () => {
    const { proxy, quota, rival } = await open();
    proxy.script('UpdateItem', 'lost reply', undefined, undefined, 'lost reply');
    expect((await quota.reserve('q', 50, NOW)).startsAt).toBe(NOW + 50);
    expect((await quota.reserve('q', 50, NOW)).startsAt).toBe(NOW + 150);
    expect((await rival.quota.reserve('q', 50, NOW)).startsAt).toBe(NOW + 200);
  });
});

describe('a note whose reply was lost', () => {
  async function writeBeforeRivals(count) {
    const { proxy, quota, rival } = await open();
    proxy.script('UpdateItem', 'lost reply');
    proxy.beforeReply = async () => {
      for (let revision = 1; revision <= count; revision++) await rival.quota.write('n', 'theirs', revision);
    };
    return quota.write('n', 'mine', 0);
  }

  test.each([0, 1, 31])('is known to be written after %i later writes', async (count) => {
    expect(await writeBeforeRivals(count)).toBe(true);
  });

  test('is an error, not a guess, once too many writes have followed', async () => {
    await expect(writeBeforeRivals(32)).rejects.toThrow('did not say whether it wrote the note n');
  });

  test("is not confused with a rival's identical note", async () => {
    const { proxy, quota, rival } = await open();
    await rival.quota.write('n', 'same', 0);
    proxy.script('UpdateItem', 'lost reply');
    expect(await quota.write('n', 'same', 0)).toBe(false);
  });
});

test('an item of a later format is refused', async () => {
  const { ledger, quota, putItem } = await open();
  for (const pk of ['key#a', 'quota#a']) await putItem({ pk: { S: pk }, v: { N: '2' } });
  await expect(ledger.claim(['a'], 'me', NOW)).rejects.toThrow(/format 2.*Upgrade rowcall/);
  await expect(quota.read('a')).rejects.toThrow(/format 2.*Upgrade rowcall/);
});

test('a missing table is named', async () => {
  const { proxied } = await open();
  await expect(new DynamoQuotaStore({ ...proxied, table: 'missing' }).read('a')).rejects.toThrow(
    /^Cannot read the DynamoDB table missing: .*not found/,
  );
});
