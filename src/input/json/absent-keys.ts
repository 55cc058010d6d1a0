// Spark leaves a null out of its JSON, so a part in which a column is always null has no such key. The column is known
// from the other parts.
import { EnvironmentError } from '../../errors.ts';
import { type Column, columnOf } from '../../table/columns.ts';
import type { SourceFile, SplitChunk } from '../rows/source.ts';

/** So many files are looked into before a name is taken for a mistake. */
const MAX_FILES = 50;
const HEAD_ROWS = 20_000;

interface Reading {
  chunksOf(file: SourceFile, limit: number): AsyncIterable<SplitChunk>;
  warn(message: string): void;
}

/** Finds the keys that a JSON file lacks in the output's columns, or in the first rows of the run's other files. */
export class AbsentKeys {
  readonly #heads = new Map<SourceFile, Promise<Column[]>>();
  #largest: SourceFile[] | undefined;

  constructor(
    private readonly reading: Reading,
    private readonly files: SourceFile[],
    private readonly known: Column[],
  ) {}

  /** The file's columns with enough null ones to pass `check`. Undefined if no other file has what is missing. */
  async complete(
    file: SourceFile,
    own: Column[],
    check: (columns: Column[]) => Promise<unknown>,
  ): Promise<Column[] | undefined> {
    const loose = ({ name }: Column): string => name.trim().toLowerCase().normalize();
    const passes = (columns: Column[]): Promise<boolean> =>
      check(columns).then(
        () => true,
        () => false,
      );
    const keys = new Set(own.filter(({ name }) => !Object.hasOwn(file.partition, name)).map(loose));
    let columns = own;
    for await (const others of this.#candidates(file)) {
      // A file with nothing in common is no part of the same table.
      if (keys.size > 0 && !others.some((column) => keys.has(loose(column)))) continue;
      const present = new Set(columns.map(loose));
      const absent = others.filter((column) => !present.has(loose(column)));
      columns = [...columns, ...absent.map(({ name }) => columnOf(name, 'null'))];
      if (absent.length === 0 || !(await passes(columns))) continue;
      this.reading.warn(`${file.object.uri}: no row has a key that the job uses. Other files have it, so it is null.`);
      return columns;
    }
    return undefined;
  }

  async *#candidates(except: SourceFile): AsyncGenerator<Column[]> {
    yield this.known;
    this.#largest ??= this.files.toSorted((a, b) => b.object.size - a.object.size).slice(0, MAX_FILES);
    for (const file of this.#largest.filter((each) => each !== except)) {
      if (!this.#heads.has(file)) this.#heads.set(file, this.#headOf(file));
      yield await (this.#heads.get(file) as Promise<Column[]>);
    }
  }

  async #headOf(file: SourceFile): Promise<Column[]> {
    let found: Column[] = [];
    try {
      for await (const { columns } of this.reading.chunksOf(file, HEAD_ROWS)) found = columns;
    } catch (error) {
      // What is wrong with that file is said when its own turn comes.
      if (error instanceof EnvironmentError) throw error;
    }
    return found;
  }
}
