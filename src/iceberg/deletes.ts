// Which delete files apply to a data file, and what they take out. https://iceberg.apache.org/spec/#scan-planning
import pMap from 'p-map';
import { InvalidInputError } from '../errors.ts';
import { digest } from '../hash.ts';
import { readVector } from '../lake/deletion-vector.ts';
import { openStoredFile, readListed } from '../lake/files.ts';
import { readAs } from '../lake/project.ts';
import type { DataFile, Deletes, IsDeleted, TableField } from '../lake/table.ts';
import { FILE_PATH_ID, type Locator, type ManifestEntry } from './manifests.ts';
import type { Schemas } from './schema.ts';

/** The rows of delete files are held in memory: no more than this for one data file, or kept for the next. */
const MAX_DELETED_ROWS = 10_000_000;

const column = (id: number, name: string, type: TableField['type']): TableField => ({
  id,
  name,
  type,
  storedNames: [name],
  lastingName: name,
  children: [],
});
const POSITION_FIELDS = [
  column(FILE_PATH_ID, 'file_path', { kind: 'text' }),
  column(FILE_PATH_ID - 1, 'pos', { kind: 'integer', bits: 64, signed: true }),
];

export function formatOf({ root }: Locator, { format, path }: ManifestEntry): DataFile['format'] {
  if (format === 'PARQUET' || format === 'AVRO') return format === 'AVRO' ? 'Avro' : 'Parquet';
  throw new InvalidInputError(`${root}: ${path} is ${format}, not Parquet or Avro. Export the table as Parquet.`);
}

export class DeleteIndex {
  /** By the path of the one data file that they name, by partition, or under '' if they apply to the whole table. */
  readonly #entries = new Map<string, ManifestEntry[]>();
  /** The keys of each delete file's rows. Many data files may share one. */
  readonly #loaded = new Map<ManifestEntry, Promise<Set<string>>>();
  #loadedRows = 0;

  constructor(
    private readonly table: Locator,
    private readonly schemas: Schemas,
    entries: ManifestEntry[],
  ) {
    for (const entry of entries) {
      if (entry.content === 'data') continue;
      const scope = scopeOf(entry);
      if (!this.#entries.has(scope)) this.#entries.set(scope, []);
      this.#entries.get(scope)?.push(entry);
    }
  }

  of(data: ManifestEntry): Deletes | undefined {
    const path = Buffer.from(data.path);
    const found = [data.path, partitionKey(data), ''].flatMap((scope) => this.#entries.get(scope) ?? []);
    const byValue = found.filter((entry) => entry.content === 'equality deletes' && entry.sequence > data.sequence);
    const byPosition = found
      .filter((entry) => entry.content === 'position deletes' && entry.sequence >= data.sequence)
      .filter(({ targets }) => !targets || (path.compare(targets[0]) >= 0 && path.compare(targets[1]) <= 0));
    // A vector holds all the positions that were deleted before it.
    const vectors = byPosition.filter(({ format }) => format === 'PUFFIN');
    const applying = [...(vectors.length > 0 ? vectors : byPosition), ...byValue];
    if (applying.length === 0) return undefined;

    const listed = applying.filter((entry) => !vectors.includes(entry));
    if (listed.reduce((sum, { rowCount }) => sum + rowCount, 0) > MAX_DELETED_ROWS) throw this.#tooMany();
    const ids = [...new Set(byValue.flatMap(({ equalityIds }) => equalityIds))];
    const names = applying.map((entry) => `${entry.path}@${entry.blob.offset}`);
    return {
      id: digest(names.sort().join(), 16),
      uris: applying.map((entry) => this.table.uriOf(entry.path)),
      fields: ids.map((id) => this.schemas.columnWith(id)),
      load: async () => {
        const tests = await pMap(applying, (entry) => this.#load(entry, data, ids), { concurrency: 8 });
        return (...row) => tests.some((isDeleted) => isDeleted(...row));
      },
    };
  }

  /** `ids` are those of the columns that the returned test will be given. */
  async #load(entry: ManifestEntry, data: ManifestEntry, ids: number[]): Promise<IsDeleted> {
    const { objects, root, uriOf } = this.table;
    if (entry.content === 'equality deletes') {
      const fields = entry.equalityIds.map((id) => this.schemas.columnWith(id));
      const keys = await this.#keysOf(entry, fields, (values) => keyOf(fields, values));
      const places = entry.equalityIds.map((id) => ids.indexOf(id));
      const valuesOf = (columns: unknown[][], index: number): unknown[] => places.map((at) => columns[at]?.[index]);
      return (_, columns, index) => keys.has(keyOf(fields, valuesOf(columns, index)));
    }
    if (entry.format === 'PUFFIN') {
      const { offset, size } = entry.blob;
      // Iceberg counts the length and the checksum around a vector as part of it.
      return readListed(objects, root, uriOf(entry.path), (file) => readVector(file, offset, size - 8, entry.rowCount));
    }
    // A path is long, and a file repeats each of its few paths in a run of rows.
    let last = { path: '', short: digest('', 16) };
    const shorten = (path: string): string => {
      if (path !== last.path) last = { path, short: digest(path, 16) };
      return last.short;
    };
    const keys = await this.#keysOf(entry, POSITION_FIELDS, ([path, at]) => `${shorten(textOf(path, 'utf8'))}${at}`);
    const prefix = shorten(data.path);
    return (position) => keys.has(`${prefix}${position}`);
  }

  #keysOf(entry: ManifestEntry, fields: TableField[], toKey: (values: unknown[]) => string): Promise<Set<string>> {
    const known = this.#loaded.get(entry);
    if (known) return known;
    if (this.#loadedRows + entry.rowCount > MAX_DELETED_ROWS) {
      this.#loaded.clear();
      this.#loadedRows = 0;
    }
    const { objects, root, uriOf } = this.table;
    const keys = readListed(objects, root, uriOf(entry.path), async (source) => {
      const file = await openStoredFile(source, formatOf(this.table, entry));
      // A missing column would read as nulls, and so delete the wrong rows.
      const lacked = fields.find(
        (field) => !file.columns.some(({ id, name }) => (id ?? name) === (id === undefined ? field.name : field.id)),
      );
      if (lacked || fields.length === 0) throw new Error('it lacks a column by which it deletes rows');
      const found = new Set<string>();
      let count = 0;
      for await (const columns of readAs(file, fields)) {
        for (const row of columns[0]?.keys() ?? []) found.add(toKey(columns.map((values) => values[row])));
        count += columns[0]?.length ?? 0;
        if (count > entry.rowCount) break;
      }
      if (count !== entry.rowCount) throw new Error(`it does not have the ${entry.rowCount} rows that the log says`);
      return found;
    });
    this.#loaded.set(entry, keys);
    this.#loadedRows += entry.rowCount;
    return keys;
  }

  #tooMany(): InvalidInputError {
    return new InvalidInputError(
      `${this.table.root}: over 10 million deletes apply to one of its files. Compact it, as with rewrite_data_files.`,
    );
  }
}

function scopeOf(entry: ManifestEntry): string {
  const { content, targets, partition, format } = entry;
  if (targets?.[0].equals(targets[1])) return targets[0].toString();
  if (format === 'PUFFIN') throw new Error('a deletion vector names no data file');
  const isGlobal = content === 'equality deletes' && partition.every(({ transform }) => transform === 'void');
  return isGlobal ? '' : partitionKey(entry);
}

function partitionKey({ specId, partition }: ManifestEntry): string {
  return JSON.stringify([specId, ...partition.map(({ value }) => comparable(value))]);
}

/** Each of `fields` is a scalar, or a struct that has been cut down to one. */
function keyOf(fields: TableField[], values: unknown[]): string {
  const leafOf = ({ children: [child] }: TableField, value: unknown): unknown =>
    child && value ? leafOf(child, (value as Record<string, unknown>)[child.name]) : value;
  return JSON.stringify(fields.map((field, at) => comparable(leafOf(field, values[at]))));
}

/** The same for equal values, although text may be stored as a string or as bytes, and an integer in two widths. */
function comparable(value: unknown): string | null {
  if (value === null || value === undefined) return null;
  return textOf(typeof value === 'string' ? Buffer.from(value) : value, 'latin1');
}

function textOf(value: unknown, encoding: BufferEncoding): string {
  if (!(value instanceof Uint8Array)) return String(value);
  return Buffer.from(value.buffer, value.byteOffset, value.length).toString(encoding);
}
