import { BUCKET_GRACE_MS, type Note, type QuotaStore, type ReservedSlice } from '../quota-store.ts';
import type { Sqlite } from './sqlite.ts';

export class SqliteQuotaStore implements QuotaStore {
  readonly #sqlite: Sqlite;

  constructor(sqlite: Sqlite) {
    this.#sqlite = sqlite;
  }

  async reserve(name: string, ms: number, now: number): Promise<ReservedSlice> {
    const slice = this.#sqlite.transaction(() => {
      const [freeAt] = this.#sqlite.first<[number]>('SELECT free_at FROM buckets WHERE name = ?', name) ?? [0];
      const idleMs = now - freeAt > BUCKET_GRACE_MS ? now - freeAt : 0;
      const startsAt = idleMs > 0 ? now : freeAt;
      this.#sqlite.change('INSERT OR REPLACE INTO buckets VALUES (?, ?)', name, startsAt + ms);
      return { startsAt, idleMs };
    });
    return { ...slice, note: await this.read(name) };
  }

  async read(name: string): Promise<Note | undefined> {
    const row = this.#sqlite.first<[string, number]>('SELECT text, revision FROM notes WHERE name = ?', name);
    return row && { text: row[0], revision: row[1] };
  }

  async write(name: string, text: string, revision: number): Promise<boolean> {
    const update = 'UPDATE notes SET text = ?, revision = revision + 1 WHERE name = ? AND revision = ?';
    const changed =
      revision === 0
        ? this.#sqlite.change('INSERT OR IGNORE INTO notes VALUES (?, ?, 1)', name, text)
        : this.#sqlite.change(update, text, name, revision);
    return changed === 1;
  }
}
