import { createHash, randomBytes } from 'node:crypto';
import { deflateRawSync, inflateRawSync } from 'node:zlib';
import pMap from 'p-map';
import { type Clock, systemClock } from '../../clock.ts';
import type { Claim, Ledger } from '../ledger.ts';
import type { ObjectStore } from '../object-store.ts';
import { joinUri } from '../uri.ts';
import { DynamoTable, type Item, number, numberIn, type TableOptions } from './dynamodb-table.ts';

interface DynamoLedgerOptions extends TableOptions {
  objects: ObjectStore;
  /** The folder for entries that are too large for an item. */
  overflow: string;
  /** Default: entries never expire. */
  ttlDays?: number;
  clock?: Clock;
}

/** With its key and its other attributes, an item of this much text is one write unit. */
const MAX_PLAIN_BYTES = 880;
/**
 * A larger entry goes to S3. An item could hold more, but DynamoDB bills each kilobyte written, and a write to S3 costs
 * only as much as eight of them.
 */
const MAX_ITEM_BYTES = 16 * 1024;
/** An owner that was seen alive is assumed to stay so for this long, so that waiting for its keys costs few reads. */
const LEASE_CACHE_MS = 1000;
/** DynamoDB deletes a dead owner's claims and lease after this long. No provider's batch takes longer. */
const LEFTOVER_DAYS = 30;
const DAY_MS = 86_400_000;

/** What the keys of one call of `claim` have in common. */
interface ClaimRequest {
  owner: string;
  now: number;
  /** When each other owner's lease ends. Each is read at most once. */
  leases: Map<string, Promise<number>>;
}

/**
 * Items, by partition key:
 * - `key#<key>`: a claim (`holder`) or an entry (`entry`, `deflated`, or `objectName` in the overflow folder).
 *   Each write gives it a new `stamp`, so that a claim replaces only the item that it has seen.
 * - `lease#<owner>`: `endsAt`.
 *
 * A new key costs one read and two writes, and a known one costs the read.
 */
export class DynamoLedger implements Ledger {
  // Three pools of sockets. A delayed answer or heartbeat can mean paying twice, so neither may queue behind claims.
  readonly #claims: DynamoTable;
  readonly #records: DynamoTable;
  readonly #heartbeats: DynamoTable;
  readonly #options: DynamoLedgerOptions;
  readonly #clock: Clock;
  readonly #aliveUntil = new Map<string, number>();

  constructor(options: DynamoLedgerOptions) {
    this.#options = options;
    this.#claims = new DynamoTable(options, 24);
    this.#records = new DynamoTable(options, 40);
    this.#heartbeats = new DynamoTable(options, 4);
    this.#clock = options.clock ?? systemClock;
  }

  async claim(keys: string[], owner: string, now: number): Promise<Claim[]> {
    for (const [other, until] of this.#aliveUntil) if (until <= now) this.#aliveUntil.delete(other);
    const request: ClaimRequest = { owner, now, leases: new Map() };
    const items = await this.#claims.getMany(keys.map(itemKey));
    return pMap(keys, (key, index) => this.#claimOne(key, items[index], request), {
      concurrency: this.#claims.sockets,
    });
  }

  async record(key: string, entry: string): Promise<void> {
    const { ttlDays } = this.#options;
    const expiry = ttlDays === undefined ? {} : this.#expiryIn(ttlDays);
    await this.#records.put(itemKey(key), { ...(await this.#pack(entry)), stamp: newStamp(), ...expiry });
  }

  async release(keys: string[], owner: string): Promise<void> {
    const held = { when: 'holder = :owner', values: { ':owner': { S: owner } } };
    await pMap(keys, (key) => this.#claims.deleteIf(itemKey(key), held), { concurrency: this.#claims.sockets });
  }

  async lookUp(keys: string[]): Promise<(string | undefined)[]> {
    const items = await this.#claims.getMany(keys.map(itemKey));
    return pMap(items, (item) => this.#unpack(item), { concurrency: this.#claims.sockets });
  }

  async lease(owner: string, until: number): Promise<void> {
    await this.#heartbeats.put(leaseKey(owner), { endsAt: number(until), ...this.#expiryIn(LEFTOVER_DAYS) });
    this.#aliveUntil.delete(owner);
  }

  async #claimOne(key: string, seen: Item | undefined, request: ClaimRequest): Promise<Claim> {
    const holder = seen?.holder?.S;
    // This also covers a retry of our own write that succeeded but whose reply was lost.
    if (holder === request.owner) return { state: 'claimed' };
    if (holder !== undefined && (await this.#isAlive(holder, request))) return { state: 'held', owner: holder };
    const entry = await this.#unpack(seen);
    if (entry !== undefined) return { state: 'recorded', entry };

    const { applied, before } = await this.#claims.putIf(
      itemKey(key),
      { holder: { S: request.owner }, stamp: newStamp(), ...this.#expiryIn(LEFTOVER_DAYS) },
      seen?.stamp
        ? { when: 'attribute_not_exists(pk) OR stamp = :seen', values: { ':seen': seen.stamp } }
        : { when: 'attribute_not_exists(pk)' },
    );
    if (applied) return { state: 'claimed' };
    // Another worker wrote the item first. Its lease may be newer than those read so far, so they are read again.
    const current = before ?? (await this.#claims.get(itemKey(key)));
    return this.#claimOne(key, current, { ...request, leases: new Map() });
  }

  /**
   * That an owner is alive is cached between calls, but never that it is dead. A key is taken over only after a fresh
   * read of the lease.
   */
  async #isAlive(owner: string, { now, leases }: ClaimRequest): Promise<boolean> {
    if ((this.#aliveUntil.get(owner) ?? 0) > now) return true;
    const lease = leases.get(owner) ?? this.#claims.get(leaseKey(owner)).then((item) => numberIn(item, 'endsAt') ?? 0);
    leases.set(owner, lease);
    const endsAt = await lease;
    if (endsAt > now) this.#aliveUntil.set(owner, Math.min(endsAt, now + LEASE_CACHE_MS));
    return endsAt > now;
  }

  async #pack(entry: string): Promise<Item> {
    if (Buffer.byteLength(entry) <= MAX_PLAIN_BYTES) return { entry: { S: entry } };
    const deflated = deflateRawSync(entry, { level: 1 });
    if (deflated.length <= MAX_ITEM_BYTES) return { deflated: { B: deflated } };
    // The object is named after its content, so another worker that records the same key cannot overwrite it.
    const objectName = `${createHash('sha256').update(deflated).digest('hex')}.deflate`;
    await this.#options.objects.put(joinUri(this.#options.overflow, objectName), deflated);
    return { objectName: { S: objectName } };
  }

  /** Undefined for a claim, an expired entry that DynamoDB has yet to delete, and an entry whose object is gone. */
  async #unpack(item: Item | undefined): Promise<string | undefined> {
    if (!item || (numberIn(item, 'expires') ?? Infinity) * 1000 <= this.#clock.now()) return undefined;
    const objectName = item.objectName?.S;
    const deflated = objectName
      ? (await this.#options.objects.get(joinUri(this.#options.overflow, objectName)))?.bytes
      : item.deflated?.B;
    return deflated ? inflateRawSync(deflated).toString() : item.entry?.S;
  }

  #expiryIn(days: number): Item {
    return { expires: number(Math.ceil((this.#clock.now() + days * DAY_MS) / 1000)) };
  }
}

function itemKey(key: string): string {
  return `key#${key}`;
}

function leaseKey(owner: string): string {
  return `lease#${owner}`;
}

function newStamp(): { S: string } {
  return { S: randomBytes(6).toString('base64') };
}
