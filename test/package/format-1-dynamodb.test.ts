import { createHash } from 'node:crypto';
import { readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { inflateRawSync } from 'node:zlib';
import { DynamoDB } from '@aws-sdk/client-dynamodb';
import { expect, onTestFinished, test } from 'vitest';
import { DynamoLedger } from '../../src/stores/aws/dynamodb-ledger.ts';
import { DynamoQuotaStore } from '../../src/stores/aws/dynamodb-quota-store.ts';
import { FileStore } from '../../src/stores/local/files.ts';
import { startDynalite } from '../support/dynalite.ts';
import { scratchFolder } from '../support/scratch.ts';

const NOW = 1_800_000_000_000;
const LONG = 'long '.repeat(400);
const LONG_DEFLATED = Buffer.from('y8nPS1fIGSVGw2A0HYxmg9GiYLQkHC0Jh3JJCAA=', 'base64');
const v = { N: '1' };
const expires = { N: '1802592000' };
const stamp = { S: 'c3RhbXBz' };

/** A deployed table outlives the code, so these must stay readable. */
const ITEMS = {
  'key#plain': { v, stamp, entry: { S: 'short' } },
  'key#deflated': { v, stamp, deflated: { B: LONG_DEFLATED } },
  'key#overflowed': { v, stamp, objectName: { S: 'large.deflate' } },
  'key#claimed': { v, stamp, expires, holder: { S: 'worker' } },
  'lease#worker': { v, expires, endsAt: { N: '1800000020000' } },
  'quota#name': { v, freeAt: { N: '1800000000050' }, note: { S: 'noted' }, revision: { N: '1' }, w1: { S: 'tokens' } },
};

async function open() {
  const dynalite = await startDynalite();
  onTestFinished(dynalite.close);
  const options = await dynalite.newTable();
  const overflow = scratchFolder();
  return {
    overflow,
    admin: new DynamoDB(options.client),
    TableName: options.table,
    ledger: new DynamoLedger({ ...options, objects: new FileStore(), overflow, clock: { now: () => NOW } }),
    quota: new DynamoQuotaStore(options),
  };
}

test('the DynamoDB items of format 1 are read', async () => {
  const { overflow, admin, TableName, ledger, quota } = await open();
  for (const [S, item] of Object.entries(ITEMS)) await admin.putItem({ TableName, Item: { pk: { S }, ...item } });
  writeFileSync(join(overflow, 'large.deflate'), LONG_DEFLATED);

  expect(await ledger.claim(['plain', 'deflated', 'overflowed', 'claimed'], 'other', NOW)).toEqual([
    ...['short', LONG, LONG].map((entry) => ({ state: 'recorded', entry })),
    { state: 'held', owner: 'worker' },
  ]);
  expect(await quota.reserve('name', 50, NOW)).toMatchObject({
    startsAt: NOW + 50,
    note: { text: 'noted', revision: 1 },
  });
});

test('the DynamoDB items that are written are those of format 1', async () => {
  const { overflow, admin, TableName, ledger, quota } = await open();
  await ledger.record('plain', 'short');
  await ledger.record('deflated', LONG);
  await ledger.record('overflowed', createHash('shake256', { outputLength: 20_000 }).digest('hex'));
  await ledger.lease('worker', NOW + 20_000);
  await ledger.claim(['claimed'], 'worker', NOW);
  await quota.reserve('name', 50, NOW);
  await quota.write('name', 'noted', 0);

  const { Items } = await admin.scan({ TableName });
  const written = Object.fromEntries(Items.map(({ pk, ...item }) => [pk.S, item]));
  const random = { S: expect.any(String) };
  const varying = {
    stamp: random,
    w1: random,
    objectName: { S: readdirSync(overflow)[0] },
    deflated: { B: expect.anything() },
  };
  const like = (item) => Object.fromEntries(Object.keys(item).map((name) => [name, varying[name] ?? item[name]]));
  expect(written).toEqual(Object.fromEntries(Object.entries(ITEMS).map(([key, item]) => [key, like(item)])));
  expect(inflateRawSync(written['key#deflated'].deflated.B).toString()).toBe(LONG);
});
