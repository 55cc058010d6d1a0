// Two writers leave plain files of any format, with markers beside them that say which were committed: Databricks its
// `_started_<id>` and `_committed_<id>`, and a Spark stream its `_spark_metadata`.
import pMap from 'p-map';
import { z } from 'zod';
import { InvalidInputError, messageOf } from '../../errors.ts';
import type { ObjectInfo, ObjectStore } from '../../stores/object-store.ts';
import { isS3, joinUri, nameOf, parentOf } from '../../stores/uri.ts';
import type { SourceFile } from '../rows/source.ts';

const DATABRICKS_MARKER = /^_(started|committed)_(\w+)$/;
const TRANSACTION = /\btid-(\d+)-/;
const STREAM_LOG = '_spark_metadata';
const STREAM_BATCH = /^\d+(\.compact)?$/;
const SPARK_FILE = /^part-\d{5}\b/;

/** What the markers of one folder say. */
interface Commits {
  writer: string;
  markers: ObjectInfo[];
  counts(name: string): boolean;
  /** The files that a later commit has replaced, which may be gone by now. */
  replaced: string[];
}

export class CommitMarkers {
  readonly #byFolder = new Map<string, Promise<Commits | undefined>>();

  constructor(private readonly objects: ObjectStore) {}

  /** Leaves out the files of a folder that do not count. `found` is all that was listed in it. */
  async keepCommitted(folder: string, sources: SourceFile[], found: ObjectInfo[]): Promise<SourceFile[]> {
    const marked = new Map<string, ObjectInfo[]>();
    for (const object of found.filter(({ uri }) => DATABRICKS_MARKER.test(nameOf(uri)))) {
      const markers = marked.get(parentOf(object.uri)) ?? [];
      markers.push(object);
      marked.set(parentOf(object.uri), markers);
    }
    const read = ([each, markers]: [string, ObjectInfo[]]): Promise<[string, Commits]> =>
      this.#readDatabricks(each, markers).then((commits) => [each, commits]);
    const databricks = new Map(await pMap(marked, read, { concurrency: 4 }));

    const all = new Set(databricks.values());
    const kept: SourceFile[] = [];
    const dropped: string[] = [];
    for (const source of sources) {
      const { uri } = source.object;
      const commits = databricks.get(parentOf(uri)) ?? (await this.#streamOf(uri));
      if (commits) all.add(commits);
      if (commits?.counts(nameOf(uri)) === false) dropped.push(uri);
      else kept.push(source);
    }
    if (kept.length === 0 && dropped.length > 0) {
      throw new InvalidInputError(`${folder}: ${[...all][0]?.writer} has replaced or not committed all of its files.`);
    }
    if (all.size === 0) return kept;
    const commits = {
      folder,
      markers: [...all].flatMap(({ markers }) => markers),
      replaced: [...dropped, ...[...all].flatMap(({ replaced }) => replaced)],
    };
    return kept.map((source) => ({ ...source, commits }));
  }

  /** For a file that was named, or that a glob matched. */
  async refuseUncommitted(uri: string): Promise<void> {
    const name = nameOf(uri);
    // Finding the markers takes a listing of the folder, which is too dear for every file that Spark uploads.
    const mayBeMarked = TRANSACTION.test(name) || (SPARK_FILE.test(name) && !isS3(uri));
    const all = [mayBeMarked ? await this.#databricksOf(parentOf(uri)) : undefined, await this.#streamOf(uri)];
    const against = all.find((commits) => commits?.counts(name) === false);
    if (!against) return;
    throw new InvalidInputError(
      `${uri}: ${against.writer} has replaced it, or not committed it. Give its folder, to have only the files that count read.`,
    );
  }

  #once(key: string, read: () => Promise<Commits | undefined>): Promise<Commits | undefined> {
    if (!this.#byFolder.has(key)) this.#byFolder.set(key, read());
    return this.#byFolder.get(key) as Promise<Commits | undefined>;
  }

  #databricksOf(folder: string): Promise<Commits | undefined> {
    return this.#once(folder, async () => this.#readDatabricks(folder, await this.#list(folder, DATABRICKS_MARKER)));
  }

  async #readDatabricks(folder: string, markers: ObjectInfo[]): Promise<Commits> {
    const names = z.array(z.string()).default([]);
    const commit = z.object({ added: names, removed: names });
    const [transactions, added, removed] = [new Set<string>(), new Set<string>(), new Set<string>()];
    const read = async ({ uri }: ObjectInfo): Promise<void> => {
      const [, kind, id = ''] = DATABRICKS_MARKER.exec(nameOf(uri)) ?? [];
      transactions.add(id);
      if (kind === 'started') return;
      const files = await this.#parse(uri, 'Databricks', (text) => commit.parse(JSON.parse(text)));
      for (const name of files?.added ?? []) added.add(name);
      for (const name of files?.removed ?? []) removed.add(name);
    };
    await pMap(markers, read, { concurrency: 16 });
    return {
      writer: 'Databricks',
      markers,
      // VACUUM removes old markers, so a file whose transaction has none counts.
      counts: (name) => !removed.has(name) && (added.has(name) || !transactions.has(TRANSACTION.exec(name)?.[1] ?? '')),
      replaced: Array.from(removed, (name) => joinUri(folder, name)),
    };
  }

  /** The log lies above the folders of the stream's partitions. */
  async #streamOf(uri: string): Promise<Commits | undefined> {
    if (!SPARK_FILE.test(nameOf(uri))) return undefined;
    for (let folder = parentOf(uri); ; folder = parentOf(folder)) {
      const log = joinUri(folder, STREAM_LOG);
      const commits = await this.#once(log, () => this.#readStream(log));
      if (commits || !nameOf(folder).includes('=') || folder === parentOf(folder)) return commits;
    }
  }

  async #readStream(log: string): Promise<Commits | undefined> {
    const all = await this.#list(log, STREAM_BATCH);
    if (all.length === 0) return undefined;
    // A compacted batch repeats all those before it.
    const numberOf = ({ uri }: ObjectInfo): number => Number.parseInt(nameOf(uri), 10);
    const first = all.reduce(
      (last, each) => (each.uri.endsWith('.compact') ? Math.max(last, numberOf(each)) : last),
      0,
    );
    const markers = all.filter((batch) => numberOf(batch) >= first);
    const entry = z.object({ path: z.string() });
    const namesIn = (text: string): string[] => {
      const [version, ...lines] = text.trim().split('\n');
      if (version?.trim() !== 'v1') throw new Error('it does not start with v1');
      return lines.map((line) => entry.parse(JSON.parse(line)).path.replace(/^.*\//, ''));
    };
    const batches = await pMap(markers, ({ uri }) => this.#parse(uri, 'Spark', namesIn), { concurrency: 16 });
    const added = new Set(batches.flat());
    return { writer: 'a Spark stream', markers, counts: (name) => added.has(name), replaced: [] };
  }

  async #list(folder: string, pattern: RegExp): Promise<ObjectInfo[]> {
    const found: ObjectInfo[] = [];
    for await (const object of this.objects.list(folder)) {
      if (parentOf(object.uri) === folder && pattern.test(nameOf(object.uri))) found.push(object);
    }
    return found;
  }

  async #parse<Parsed>(uri: string, writer: string, parse: (text: string) => Parsed): Promise<Parsed | undefined> {
    const file = await this.objects.get(uri);
    try {
      return file && parse(new TextDecoder().decode(file.bytes));
    } catch (cause) {
      const reason = cause instanceof z.ZodError ? 'it lists no files' : messageOf(cause);
      throw new InvalidInputError(
        `${uri}, in which ${writer} says which files count, is damaged: ${reason}. Write the folder again.`,
        { cause },
      );
    }
  }
}
