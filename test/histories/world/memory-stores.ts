import type { Claim, Ledger } from '../../../src/stores/ledger.ts';
import { BUCKET_GRACE_MS, type Note, type QuotaStore, type ReservedSlice } from '../../../src/stores/quota-store.ts';

export class MemoryLedger implements Ledger {
  readonly #entries = new Map<string, string>();
  readonly #holders = new Map<string, string>();
  readonly #leases = new Map<string, number>();

  async claim(keys: string[], owner: string, now: number): Promise<Claim[]> {
    return keys.map((key) => this.#claim(key, owner, now));
  }

  async record(key: string, entry: string): Promise<void> {
    this.#entries.set(key, entry);
    this.#holders.delete(key);
  }

  async release(keys: string[], owner: string): Promise<void> {
    for (const key of keys) if (this.#holders.get(key) === owner) this.#holders.delete(key);
  }

  async lookUp(keys: string[]): Promise<(string | undefined)[]> {
    return keys.map((key) => this.#entries.get(key));
  }

  async lease(owner: string, until: number): Promise<void> {
    this.#leases.set(owner, until);
  }

  #claim(key: string, owner: string, now: number): Claim {
    const entry = this.#entries.get(key);
    if (entry !== undefined) return { state: 'recorded', entry };
    const holder = this.#holders.get(key) ?? owner;
    if (holder !== owner && (this.#leases.get(holder) ?? 0) > now) return { state: 'held', owner: holder };
    this.#holders.set(key, owner);
    return { state: 'claimed' };
  }
}

export class MemoryQuotaStore implements QuotaStore {
  readonly #freeAt = new Map<string, number>();
  readonly #notes = new Map<string, Note>();

  async reserve(name: string, ms: number, now: number): Promise<ReservedSlice> {
    const freeAt = this.#freeAt.get(name) ?? 0;
    const idleMs = now - freeAt > BUCKET_GRACE_MS ? now - freeAt : 0;
    const startsAt = idleMs > 0 ? now : freeAt;
    this.#freeAt.set(name, startsAt + ms);
    return { startsAt, idleMs, note: this.#notes.get(name) };
  }

  async read(name: string): Promise<Note | undefined> {
    return this.#notes.get(name);
  }

  async write(name: string, text: string, revision: number): Promise<boolean> {
    if ((this.#notes.get(name)?.revision ?? 0) !== revision) return false;
    this.#notes.set(name, { text, revision: revision + 1 });
    return true;
  }
}
