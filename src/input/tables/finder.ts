// A table's folder also holds files whose rows were deleted, rewritten or never committed. So however its files are
// reached, they are read through its log or refused.
import pMap from 'p-map';
import { EnvironmentError, InvalidInputError } from '../../errors.ts';
import type { TableVersion } from '../../lake/table.ts';
import { type ObjectInfo, type ObjectStore, realUriOf } from '../../stores/object-store.ts';
import { isInside, joinUri, nameOf, parentOf } from '../../stores/uri.ts';
import type { SourceFile } from '../rows/source.ts';
import { CommitMarkers } from './commit-markers.ts';
import { couldBeInTable, DELTA, formatByPath, ICEBERG, rootOfLog, TABLE_FORMATS, type TableFormat } from './formats.ts';
import { tableSources } from './sources.ts';

interface Table {
  format: TableFormat;
  root: string;
}

/** A folder that only happens to be called as a log is may be huge, so no more of it is listed than this. */
const FILES_TO_SAMPLE = 200;
const EXPORT = 'Export its rows as Parquet, and give that.';

/** Finds the tables among a run's inputs. It remembers what it has seen, so it serves one search only. */
export class TableFinder {
  readonly #markers: CommitMarkers;
  readonly #tables = new Map<string, Promise<Table | undefined>>();
  readonly #plainFiles = new Map<string, Promise<Set<string>>>();

  /** `inbox` is a folder whose files start runs one by one, as they are uploaded. */
  constructor(
    private readonly objects: ObjectStore,
    private readonly places: { out?: string; inbox?: string } = {},
  ) {
    this.#markers = new CommitMarkers(objects);
  }

  /**
   * The files that count among those `found` in a folder, which may be a table, a partition of a Delta table, or hold
   * several tables. Only what is `wanted` is read, and a file that belongs to no table becomes a `plainSource`.
   */
  async inFolder(
    folder: string,
    found: ObjectInfo[],
    wanted: (uri: string) => boolean,
    plainSource: (object: ObjectInfo) => SourceFile,
  ): Promise<SourceFile[]> {
    const listed = new Map(found.map((object) => [object.uri, object]));
    const whole = await this.#tableOfPartition(folder);
    const tables = whole ? [whole] : tablesAmong(found).filter(({ root }) => root === folder || wanted(root));
    const loose = found.filter(({ uri }) => !tables.some(({ root }) => isInside(root, uri)));
    const others = loose.filter(({ uri }) => wanted(uri));

    const mayBeInTable = others.some(({ uri }) => couldBeInTable(nameOf(uri)));
    const outer = mayBeInTable && (await this.#tableAround(parentOf(await realUriOf(this.objects, folder))));
    if (outer) throw inTable(`${folder}: it is part`, outer);
    for (const { uri } of others) refuseByPath(uri);

    const sources: SourceFile[][] = [];
    for (const table of tables) {
      sources.push(await tableSources(this.objects, await this.#read(table), listed, whole && folder));
    }
    return [...sources.flat(), ...(await this.#markers.keepCommitted(folder, others.map(plainSource), loose))];
  }

  /** The live files of the table that an Iceberg metadata file describes. */
  async ofMetadataFile(uri: string): Promise<SourceFile[]> {
    if (this.#isUpload(uri)) throw inTable(`${uri}: it is part`, { format: ICEBERG, root: parentOf(parentOf(uri)) });
    const { readIcebergTable } = await import('../../iceberg/read-table.ts');
    return tableSources(this.objects, await readIcebergTable(this.objects, uri));
  }

  async refuseMatches(pattern: string, matched: ObjectInfo[]): Promise<void> {
    const check = async ({ uri }: ObjectInfo): Promise<void> => {
      const table = await this.#tableOfFile(uri);
      if (table) throw inTable(`${pattern}: it matches files`, table);
      await this.#refuseLoose(uri);
    };
    await pMap(matched, check, { concurrency: 16 });
  }

  /**
   * For a file that was named, perhaps by a shell's glob. One of a Delta table may be read alone if the log adds nothing
   * to it. An upload may not, since the file that later replaces it would be uploaded too.
   */
  async refuseNamed({ uri }: ObjectInfo): Promise<void> {
    const table = await this.#tableOfFile(uri);
    if (!table) return this.#refuseLoose(uri);
    if (table.format === DELTA && !this.#isUpload(uri)) {
      const plain = this.#plainFiles.get(table.root) ?? this.#read(table).then(plainFilesOf);
      this.#plainFiles.set(table.root, plain);
      if ((await plain).has(await realUriOf(this.objects, uri))) return;
    }
    throw inTable(`${uri}: it is part`, table);
  }

  #refuseLoose(uri: string): Promise<void> {
    refuseByPath(uri);
    return this.#markers.refuseUncommitted(uri);
  }

  #isUpload(uri: string): boolean {
    return this.places.inbox !== undefined && isInside(this.places.inbox, uri);
  }

  async #read({ format, root }: Table): Promise<TableVersion> {
    if (format === DELTA) return (await import('../../delta/read-table.ts')).readDeltaTable(this.objects, root);
    if (format !== ICEBERG) throw new InvalidInputError(`${root} is ${format.name}, which cannot be read. ${EXPORT}`);
    const { readIcebergFolder } = await import('../../iceberg/read-table.ts');
    return readIcebergFolder(this.objects, root);
  }

  async #tableOfPartition(folder: string): Promise<Table | undefined> {
    let root = folder;
    while (nameOf(root).includes('=') && root !== parentOf(root)) {
      if (await this.#hasLog(root, DELTA)) break;
      root = parentOf(root);
    }
    return root !== folder && (await this.#hasLog(root, DELTA)) ? { format: DELTA, root } : undefined;
  }

  async #tableOfFile(uri: string): Promise<Table | undefined> {
    if (!couldBeInTable(nameOf(uri))) return undefined;
    return this.#tableAround(parentOf(await realUriOf(this.objects, uri)));
  }

  /** The nearest table that a folder is, or lies in. The run's own output does not count. */
  #tableAround(folder: string): Promise<Table | undefined> {
    const search = async (): Promise<Table | undefined> => {
      const isOut = this.places.out !== undefined && folder === (await realUriOf(this.objects, this.places.out));
      const hasLog = await Promise.all(TABLE_FORMATS.map((format) => !isOut && this.#hasLog(folder, format)));
      const format = TABLE_FORMATS[hasLog.indexOf(true)];
      if (format) return { format, root: folder };
      return parentOf(folder) === folder ? undefined : this.#tableAround(parentOf(folder));
    };
    if (!this.#tables.has(folder)) this.#tables.set(folder, search());
    return this.#tables.get(folder) as Promise<Table | undefined>;
  }

  async #hasLog(folder: string, format: TableFormat): Promise<boolean> {
    let left = FILES_TO_SAMPLE;
    try {
      for await (const { uri } of this.objects.list(joinUri(folder, format.log))) {
        if (format === DELTA || rootOfLog(format, uri) !== undefined) return true;
        if (--left === 0) break;
      }
    } catch (error) {
      // Someone who may read one prefix of a bucket is often not allowed to list those around it.
      if (!isDenied(error)) throw error;
    }
    return false;
  }
}

function isDenied(error: unknown): boolean {
  const cause = error instanceof EnvironmentError || error instanceof InvalidInputError ? error.cause : error;
  const { name, code } = (cause ?? {}) as { name?: string; code?: string };
  return name === 'AccessDenied' || code === 'EACCES' || code === 'EPERM';
}

/** The outermost tables whose logs are among the files. */
function tablesAmong(found: ObjectInfo[]): Table[] {
  const formats = new Map<string, TableFormat>();
  for (const format of TABLE_FORMATS) {
    for (const { uri } of found) {
      const root = rootOfLog(format, uri);
      if (root !== undefined && !formats.has(root)) formats.set(root, format);
    }
  }
  const all = Array.from(formats, ([root, format]) => ({ format, root }));
  return all.filter(({ root }) => !all.some((outer) => isInside(outer.root, root)));
}

function plainFilesOf({ files, evolves }: TableVersion): Set<string> {
  return new Set(evolves ? [] : files.flatMap(({ uri, deletes }) => (deletes ? [] : [uri])));
}

function inTable(subject: string, { format, root }: Table): InvalidInputError {
  const remedy = format === DELTA || format === ICEBERG ? `Give its folder, ${root}.` : EXPORT;
  return new InvalidInputError(`${subject} of ${format.name}, whose log says which rows count. ${remedy}`);
}

function refuseByPath(uri: string): void {
  const name = formatByPath(uri);
  if (!name) return;
  const remedy = name === ICEBERG.name ? "Give the table's folder, with its metadata." : EXPORT;
  throw new InvalidInputError(`${uri}: by its path it is part of ${name}, and may hold deleted rows. ${remedy}`);
}
