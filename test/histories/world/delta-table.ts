import { crc32 } from 'node:zlib';
import { parquetWriteBuffer } from 'hyparquet-writer';
import type { Row } from '../model/model.ts';
import type { MemoryFiles } from './memory-files.ts';

interface DataFile {
  path: string;
  rows: Row[];
  deleted: number[];
  deletionVector?: object;
}

const STORED_NAMES = ['id', 'tag', 'text', 'note'] as const;

/** An input that is a Delta table with deletion vectors and column mapping, written with none of rowcall's code. */
export class DeltaTable {
  live: DataFile[] = [];
  /** The name of a column that no job reads. */
  note = 'note';
  readonly #files: MemoryFiles;
  readonly #root: string;
  #version = 0;
  #serial = 0;

  constructor(files: MemoryFiles, root: string) {
    this.#files = files;
    this.#root = root;
    const readerFeatures = ['deletionVectors', 'columnMapping'];
    this.#commit({ protocol: { minReaderVersion: 3, readerFeatures } }, this.#metadata());
  }

  insert(texts: string[]): void {
    const rowOf = (text: string): Row => ({
      id: `r${++this.#serial}`,
      tag: this.#serial % 3 ? 'x' : 'y',
      text: text || null,
    });
    this.#commit(this.#write(texts.map(rowOf)));
  }

  delete(file: number, row: number): void {
    this.#commit(...this.#delete(file, row).actions);
  }

  update(file: number, row: number, text: string): void {
    const { actions, deleted } = this.#delete(file, row);
    if (deleted) this.#commit(...actions, this.#write([{ ...deleted, id: `r${++this.#serial}`, text }]));
  }

  restore(file: number): void {
    this.#commit(...this.#setDeleted(this.#pick(file), []));
  }

  compact(): void {
    const old = this.live.splice(0);
    const removes = old.map(({ path, deletionVector }) => ({ remove: { path, deletionVector } }));
    this.#commit(...removes, this.#write(old.flatMap(liveRows)));
  }

  renameNote(): void {
    this.note = `note${++this.#serial}`;
    this.#commit(this.#metadata());
  }

  #pick(index: number): DataFile {
    return this.live[index % this.live.length] as DataFile;
  }

  /** A file keeps its last row. */
  #delete(index: number, row: number): { actions: object[]; deleted?: Row } {
    const file = this.#pick(index);
    const rows = liveRows(file);
    if (rows.length < 2) return { actions: [] };
    const deleted = rows[row % rows.length] as Row;
    return { actions: this.#setDeleted(file, [...file.deleted, file.rows.indexOf(deleted)]), deleted };
  }

  #setDeleted(file: DataFile, positions: number[]): object[] {
    const remove = { path: file.path, deletionVector: file.deletionVector };
    file.deleted = positions.toSorted((a, b) => a - b);
    file.deletionVector = positions.length > 0 ? this.#writeVector(file.deleted) : undefined;
    return [{ remove }, { add: { path: file.path, deletionVector: file.deletionVector } }];
  }

  /** One Roaring bitmap, of one container that lists its positions. */
  #writeVector(positions: number[]): object {
    const words = Uint32Array.of(1681511377, 1, 0, 0, 12346, 1, (positions.length - 1) << 16, 16);
    const bitmap = Buffer.concat([words, Uint16Array.from(positions)].map(({ buffer }) => Buffer.from(buffer)));
    const bigEndian = (value: number): Buffer => Buffer.from(Uint32Array.of(value).buffer).reverse();
    const uri = `${this.#root}/deletion_vector_${++this.#serial}.bin`;
    this.#files.create(uri, Buffer.concat([Buffer.of(1), bigEndian(bitmap.length), bitmap, bigEndian(crc32(bitmap))]));
    return {
      storageType: 'p',
      pathOrInlineDv: uri,
      offset: 1,
      sizeInBytes: bitmap.length,
      cardinality: positions.length,
    };
  }

  #write(rows: Row[]): object {
    const path = `f${String(++this.#serial).padStart(3, '0')}.parquet`;
    const columnData = STORED_NAMES.map((name) => ({
      name,
      type: 'STRING' as const,
      data: rows.map((row) => (name === 'note' ? 'seen' : row[name])),
    }));
    this.#files.create(`${this.#root}/${path}`, new Uint8Array(parquetWriteBuffer({ columnData })));
    this.live.push({ path, rows, deleted: [] });
    return { add: { path } };
  }

  #metadata(): object {
    const fields = STORED_NAMES.map((stored) => ({
      name: stored === 'note' ? this.note : stored,
      type: 'string',
      metadata: { 'delta.columnMapping.physicalName': stored },
    }));
    const schemaString = JSON.stringify({ type: 'struct', fields });
    return { metaData: { schemaString, partitionColumns: [], configuration: { 'delta.columnMapping.mode': 'name' } } };
  }

  #commit(...actions: object[]): void {
    const uri = `${this.#root}/_delta_log/${String(this.#version++).padStart(20, '0')}.json`;
    this.#files.create(uri, actions.map((action) => JSON.stringify(action)).join('\n'));
  }
}

export function liveRows({ rows, deleted }: DataFile): Row[] {
  return rows.filter((_, position) => !deleted.includes(position));
}
