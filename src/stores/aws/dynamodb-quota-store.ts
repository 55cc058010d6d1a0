import { randomBytes } from 'node:crypto';
import { EnvironmentError } from '../../errors.ts';
import { BUCKET_GRACE_MS, type Note, type QuotaStore, type ReservedSlice } from '../quota-store.ts';
import { DynamoTable, type Item, number, numberIn, type TableOptions } from './dynamodb-table.ts';

/** A bucket that was busy when this worker's last slice ended is presumed to stay busy for this long. */
const PRESUMED_BUSY_MS = 2000;
/** For this many of a note's latest revisions, the item records who wrote them. Each adds 9 bytes. */
const TRACED_WRITES = 32;

type QuotaTable = Pick<DynamoTable, 'get' | 'updateIf'>;

/**
 * One item for each name, `quota#<name>`, holds the bucket (`freeAt`) and the note (`note`, `revision`, and in
 * `w0` to `w31` a token from the writer of each of the latest revisions).
 */
export class DynamoQuotaStore implements QuotaStore {
  // Two pools of sockets, so that a reservation never queues behind contended notes. A late one wastes quota.
  readonly #buckets: QuotaTable;
  readonly #notes: QuotaTable;
  readonly #presumedBusyUntil = new Map<string, number>();

  /** A test in virtual time passes a table in place of the options. */
  constructor(table: TableOptions | QuotaTable) {
    this.#buckets = 'updateIf' in table ? table : new DynamoTable(table, 4);
    this.#notes = 'updateIf' in table ? table : new DynamoTable(table, 8);
  }

  /**
   * The bucket must become `max(freeAt, now) + ms`, but DynamoDB has no `max`. So a busy bucket and an idle one need
   * different conditional writes, and a refused write is billed too. Guessing from the last reservation or read
   * makes it one write while the state stays the same.
   */
  async reserve(name: string, ms: number, now: number): Promise<ReservedSlice> {
    const idleBefore = time(now - BUCKET_GRACE_MS);
    for (let busy = now <= (this.#presumedBusyUntil.get(name) ?? 0); ; busy = !busy) {
      const { applied, before } = busy
        ? await this.#buckets.updateIf(itemKey(name), 'freeAt = freeAt + :ms', {
            when: 'freeAt >= :idleBefore',
            values: { ':ms': time(ms), ':idleBefore': idleBefore },
          })
        : await this.#buckets.updateIf(itemKey(name), 'freeAt = :end', {
            when: 'attribute_not_exists(freeAt) OR freeAt < :idleBefore',
            values: { ':end': time(now + ms), ':idleBefore': idleBefore },
          });
      if (!applied) continue;
      const freeAt = numberIn(before, 'freeAt') ?? 0;
      const startsAt = busy ? freeAt : now;
      this.#presumedBusyUntil.set(name, startsAt + ms + (busy ? PRESUMED_BUSY_MS : BUCKET_GRACE_MS));
      return { startsAt, idleMs: startsAt - freeAt, note: noteIn(before) };
    }
  }

  async read(name: string): Promise<Note | undefined> {
    const item = await this.#notes.get(itemKey(name));
    const freeAt = numberIn(item, 'freeAt');
    if (freeAt !== undefined)
      this.#presumedBusyUntil.set(name, Math.max(freeAt + BUCKET_GRACE_MS, this.#presumedBusyUntil.get(name) ?? 0));
    return noteIn(item);
  }

  async write(name: string, text: string, revision: number): Promise<boolean> {
    const next = revision + 1;
    const trace = `w${next % TRACED_WRITES}`;
    const token = randomBytes(6).toString('base64').slice(0, 6);
    const values = { ':text': { S: text }, ':next': number(next), ':token': { S: token } };
    const { applied, before, mayHaveLanded } = await this.#notes.updateIf(
      itemKey(name),
      `note = :text, revision = :next, ${trace} = :token`,
      revision === 0
        ? { when: 'attribute_not_exists(revision)', values }
        : { when: 'revision = :revision', values: { ...values, ':revision': number(revision) } },
    );
    if (applied || !mayHaveLanded) return applied;

    // An earlier attempt may have succeeded with its reply lost, and its token tells whether it did. Wrongly reporting
    // a refusal would make the caller apply its change twice, such as a refund to the budget.
    const current = before ?? (await this.#notes.get(itemKey(name)));
    if ((numberIn(current, 'revision') ?? 0) < next + TRACED_WRITES) return current?.[trace]?.S === token;
    throw new EnvironmentError(`DynamoDB did not say whether it wrote the note ${name}. Run it again.`);
  }
}

function itemKey(name: string): string {
  return `quota#${name}`;
}

/** Rounded, since DynamoDB refuses a sum of more than 38 digits. */
function time(ms: number): { N: string } {
  return { N: ms.toFixed(6) };
}

function noteIn(item: Item | undefined): Note | undefined {
  const revision = numberIn(item, 'revision');
  return revision === undefined ? undefined : { text: item?.note?.S ?? '', revision };
}
