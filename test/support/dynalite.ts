import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import type { Server } from 'node:http';
import { createRequire } from 'node:module';
import type { AddressInfo } from 'node:net';
import { CreateTableCommand, DynamoDBClient, waitUntilTableExists } from '@aws-sdk/client-dynamodb';

import { clientSettings } from '../../src/stores/aws/client.ts';

const dynalite: (options: object) => Server = createRequire(import.meta.url)('dynalite');

/** Settings that point an SDK client at an emulator. */
export function emulatorClient(endpoint: string) {
  return { endpoint, region: 'us-east-1', credentials: { accessKeyId: 'test', secretAccessKey: 'test' } };
}

/** An in-memory DynamoDB in this process, on a free port. `newTable()` gives the options of a store on a fresh table. */
export async function startDynalite() {
  const server = dynalite({ createTableMs: 0 });
  server.keepAliveTimeout = 60_000;
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const endpoint = `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
  const client = emulatorClient(endpoint);
  const admin = new DynamoDBClient({ ...clientSettings(), ...client });
  return {
    endpoint,
    async newTable() {
      const table = `rowcall-${randomUUID()}`;
      await admin.send(
        new CreateTableCommand({
          TableName: table,
          BillingMode: 'PAY_PER_REQUEST',
          KeySchema: [{ AttributeName: 'pk', KeyType: 'HASH' }],
          AttributeDefinitions: [{ AttributeName: 'pk', AttributeType: 'S' }],
        }),
      );
      await waitUntilTableExists(
        { client: admin, minDelay: 0.01, maxDelay: 0.1, maxWaitTime: 30 },
        { TableName: table },
      );
      return { table, client };
    },
    async close() {
      const closed = new Promise((resolve) => server.close(resolve));
      server.closeAllConnections();
      await closed;
    },
  };
}
