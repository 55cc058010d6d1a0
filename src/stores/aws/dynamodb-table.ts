import {
  type AttributeValue,
  BatchGetItemCommand,
  DeleteItemCommand,
  DynamoDBClient,
  type DynamoDBClientConfig,
  GetItemCommand,
  PutItemCommand,
  UpdateItemCommand,
} from '@aws-sdk/client-dynamodb';
import pMap from 'p-map';
import { EnvironmentError } from '../../errors.ts';
import { clientSettings } from './client.ts';
import { partlyProcessed, withRetries } from './requests.ts';

export type Item = Record<string, AttributeValue>;

export interface TableOptions {
  /** Has the string partition key `pk`, no sort key, and `expires` as its TTL attribute. */
  table: string;
  /** Default: endpoint, region and credentials from the environment. */
  client?: DynamoDBClientConfig;
}

interface Condition {
  when: string;
  values?: Item;
}

/** The result of a conditional write. `before` is the item as the write found it. */
interface WriteResult {
  applied: boolean;
  before: Item | undefined;
  /** An earlier attempt got no reply. If that one succeeded, it may be the reason why this one was not `applied`. */
  mayHaveLanded: boolean;
}

/** Stored in every item as `v`. */
const FORMAT = 1;
const MAX_KEYS_PER_READ = 100;
const SILENCE_MS = 5000;

/** A client of the table with its own pool of sockets, so that its requests never queue behind another client's. */
export class DynamoTable {
  readonly #client: DynamoDBClient;
  readonly #name: string;
  readonly sockets: number;

  constructor(options: TableOptions, sockets: number) {
    this.sockets = sockets;
    this.#name = options.table;
    this.#client = new DynamoDBClient({ ...clientSettings(sockets, SILENCE_MS), ...options.client });
  }

  async get(key: string): Promise<Item | undefined> {
    const command = new GetItemCommand({ ...this.#address(key), ConsistentRead: true });
    return this.#checked((await this.#retried('read', () => this.#client.send(command))).Item);
  }

  /** In the order of the keys. */
  async getMany(keys: string[]): Promise<(Item | undefined)[]> {
    const distinct = [...new Set(keys)];
    const groups: string[][] = [];
    while (distinct.length > 0) groups.push(distinct.splice(0, MAX_KEYS_PER_READ));
    const items = await pMap(groups, (group) => this.#getGroup(group), { concurrency: this.sockets });
    const byKey = new Map(items.flat().map((item) => [item.pk?.S, this.#checked(item)]));
    return keys.map((key) => byKey.get(key));
  }

  async put(key: string, attributes: Item): Promise<void> {
    const command = new PutItemCommand({ TableName: this.#name, Item: itemOf(key, attributes) });
    await this.#retried('write', () => this.#client.send(command));
  }

  putIf(key: string, attributes: Item, condition: Condition): Promise<WriteResult> {
    const input = { TableName: this.#name, Item: itemOf(key, attributes), ...expressions(condition) };
    return this.#conditionally(() => this.#client.send(new PutItemCommand(input)));
  }

  /** `set` holds the assignments of a SET expression. */
  updateIf(key: string, set: string, { when, values }: Condition): Promise<WriteResult> {
    const command = new UpdateItemCommand({
      ...this.#address(key),
      ...expressions({ when, values: { ...values, ':v': number(FORMAT) } }),
      UpdateExpression: `SET v = if_not_exists(v, :v), ${set}`,
      ReturnValues: 'ALL_OLD',
    });
    return this.#conditionally(() => this.#client.send(command));
  }

  deleteIf(key: string, condition: Condition): Promise<WriteResult> {
    const command = new DeleteItemCommand({ ...this.#address(key), ...expressions(condition) });
    return this.#conditionally(() => this.#client.send(command));
  }

  async #getGroup(keys: string[]): Promise<Item[]> {
    const items: Item[] = [];
    let Keys: Item[] = keys.map((key) => ({ pk: { S: key } }));
    // Only a reply that brings nothing counts as a failed attempt.
    while (Keys.length > 0) {
      Keys = await this.#retried('read', async () => {
        const RequestItems = { [this.#name]: { Keys, ConsistentRead: true } };
        const reply = await this.#client.send(new BatchGetItemCommand({ RequestItems }));
        const left = reply.UnprocessedKeys?.[this.#name]?.Keys ?? [];
        if (left.length === Keys.length) throw partlyProcessed();
        items.push(...(reply.Responses?.[this.#name] ?? []));
        return left;
      });
    }
    return items;
  }

  #conditionally(send: () => Promise<{ Attributes?: Item }>): Promise<WriteResult> {
    return this.#retried('write', async (mayHaveLanded) => {
      try {
        return { applied: true, before: this.#checked((await send()).Attributes), mayHaveLanded };
      } catch (error) {
        if ((error as Error).name !== 'ConditionalCheckFailedException') throw error;
        // An emulator leaves the item out, so callers that need it read it when there is none.
        return { applied: false, before: this.#checked((error as { Item?: Item }).Item), mayHaveLanded };
      }
    });
  }

  #retried<T>(verb: string, attempt: (mayHaveLanded: boolean) => Promise<T>): Promise<T> {
    return withRetries(`${verb} the DynamoDB table ${this.#name}`, attempt);
  }

  #address(key: string): { TableName: string; Key: Item } {
    return { TableName: this.#name, Key: { pk: { S: key } } };
  }

  #checked(item: Item | undefined): Item | undefined {
    if (!item || numberIn(item, 'v') === FORMAT) return item;
    throw new EnvironmentError(
      `The DynamoDB table ${this.#name} holds an item of format ${item.v?.N}, and this rowcall knows only format ${FORMAT}. Upgrade rowcall.`,
    );
  }
}

export function number(value: number): AttributeValue {
  return { N: String(value) };
}

export function numberIn(item: Item | undefined, name: string): number | undefined {
  const text = item?.[name]?.N;
  return text === undefined ? undefined : Number(text);
}

function itemOf(key: string, attributes: Item): Item {
  return { pk: { S: key }, v: number(FORMAT), ...attributes };
}

function expressions({ when, values }: Condition): object {
  return {
    ConditionExpression: when,
    ExpressionAttributeValues: values,
    ReturnValuesOnConditionCheckFailure: 'ALL_OLD',
  };
}
