import type { DynamoDBClientConfig } from '@aws-sdk/client-dynamodb';
import type { S3ClientConfig } from '@aws-sdk/client-s3';
import type { Ledger } from '../ledger.ts';
import type { ObjectStore } from '../object-store.ts';
import type { QuotaStore } from '../quota-store.ts';
import { DynamoLedger } from './dynamodb-ledger.ts';
import { DynamoQuotaStore } from './dynamodb-quota-store.ts';
import { S3Store } from './s3.ts';

interface AwsStoreOptions {
  table: string;
  /** The folder in S3 for ledger entries that are too large for an item. */
  overflow: string;
  /** Default: entries never expire. */
  ledgerTtlDays?: number;
  /** Default: endpoint, region and credentials from the environment. */
  clients?: { s3?: S3ClientConfig; dynamodb?: DynamoDBClientConfig };
}

/** Together they hold at most 80 sockets to DynamoDB and 24 to each bucket, so open them once in a process. */
export function openAwsStores(options: AwsStoreOptions): { objects: ObjectStore; ledger: Ledger; quota: QuotaStore } {
  const { overflow, ledgerTtlDays, clients } = options;
  const table = { table: options.table, client: clients?.dynamodb };
  const objects = new S3Store(clients?.s3);
  return {
    objects,
    ledger: new DynamoLedger({ ...table, objects, overflow, ttlDays: ledgerTtlDays }),
    quota: new DynamoQuotaStore(table),
  };
}
