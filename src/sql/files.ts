// DuckDB reads the files of a query where it sees the same table in them as `rowcall run` does. Any other is read by
// rowcall, and DuckDB gets a view of that name on a clean copy.
import { appendFile, mkdir, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import Papa from 'papaparse';
import { InvalidInputError } from '../errors.ts';
import { findSources } from '../input/discover.ts';
import { lookAt } from '../input/files/location.ts';
import { readChunks } from '../input/read.ts';
import type { SourceFile, SplitChunk, SplitOptions } from '../input/rows/source.ts';
import { TableFinder } from '../input/tables/finder.ts';
import { readJobFile } from '../job/load.ts';
import { placeholdersOf } from '../job/template.ts';
import { type Chunk, openChunk, writePart } from '../parquet/index.ts';
import { RoutedStore } from '../stores/local/routed.ts';
import { type Column, mergeColumns } from '../table/columns.ts';
import { isJobFile } from './answers.ts';
import type { Database } from './database.ts';
import { type Cte, findAll, isAiCall, type Node, quoteName, quoteText, sameName } from './syntax.ts';

type Reading = Pick<SplitOptions, 'input' | 'referenced' | 'warn'>;

/** Of larger inputs, only the columns are compared, since a query with a LIMIT would otherwise read them whole. */
const MAX_COMPARED_BYTES = 64 * 1024 ** 2;
/** DuckDB would have to download an extension for these, or would misread them. */
const NOT_FOR_DUCKDB = /\.(xlsx|avro|zip|bz2)$/i;

const objects = new RoutedStore();

/** Makes each path that the query names in FROM readable. */
export async function openFiles(database: Database, sql: string, warn: Reading['warn']): Promise<void> {
  const query = await database.parse(sql);
  const ctes = findAll(query, (node) => 'cte_map' in node).flatMap((node) => (node.cte_map as { map: Cte[] }).map);
  const names = findAll(query, (node) => node.type === 'BASE_TABLE' && !node.schema_name)
    .map((node) => String(node.table_name))
    .filter((name) => !ctes.some(({ key }) => sameName(key, name)) && !/^(?!s3:|glue:)\w+:\/\//i.test(name));
  for (const [index, name] of [...new Set(names)].entries()) {
    const warnings: string[] = [];
    const reading = { ...settingsOf(query), warn: (message: string) => void warnings.push(message) };
    if (await suitsDuckDb(database, name, reading, warn)) continue;
    const sources = await findSources(objects, [name], undefined, undefined, { include: reading.input.include });
    const copy = await copyOf(sources, join(database.folder, `file-${index}`), reading);
    for (const warning of new Set(warnings)) warn(warning);
    await database.run(`CREATE TEMP VIEW ${quoteName(name)} AS FROM ${copy}`);
  }
}

/** A query of one job reads files as that job's run would. */
function settingsOf(query: Node): Omit<Reading, 'warn'> {
  const targets = findAll(query, isAiCall).map(({ children }) => String(children?.[0]?.value?.value));
  const [path, second] = new Set(targets.filter(isJobFile));
  const job = path && !second ? readJobFile(path) : undefined;
  return { input: job?.input.format === 'files' ? {} : (job?.input ?? {}), referenced: job ? placeholdersOf(job) : [] };
}

async function suitsDuckDb(
  database: Database,
  name: string,
  reading: Reading,
  warn: Reading['warn'],
): Promise<boolean> {
  const table = quoteName(name);
  const isFile = /\.\w+$/.test(name) && !NOT_FOR_DUCKDB.test(name);
  if (/^(?!s3:).*\.parquet$/i.test(name)) await refusePartOfTable(name);
  const theirs = isFile || !/[./:]/.test(name) ? await database.columnsOf(`FROM ${table}`).catch(orNothing) : undefined;
  if (!theirs) return false;
  if (!isFile || /\.parquet$/i.test(name) || /^s3:/i.test(name)) return true;
  // What a job says of its input, DuckDB cannot know.
  if (Object.keys(reading.input).length > 0) return false;

  try {
    const sources = await findSources(objects, [name]);
    const isSmall = sources.reduce((sum, { object }) => sum + object.size, 0) <= MAX_COMPARED_BYTES;
    let [rows, columns] = [0, [] as Column[]];
    for await (const { uri, chunk } of chunksOf(sources, reading)) {
      columns = mergeColumns(columns, chunk.columns, uri);
      rows += chunk.rowCount;
      if (!isSmall) break;
    }
    // DuckDB can tell that a file has no header, and then numbers its columns.
    const hasNoHeader = theirs.every((column) => /^column\d+$/.test(column.name));
    const theirRows = isSmall ? await database.count(table).catch(orNothing) : rows;
    if (theirRows === undefined) return false;
    return theirs.length === columns.length && (hasNoHeader || theirRows === rows);
  } catch (error) {
    if (!(error instanceof InvalidInputError)) throw error;
    warn(`${error.message} DuckDB reads it in its own way, so check the rows.`);
    return true;
  }
}

/** DuckDB knows nothing of a table's log, and would read the rows that it has deleted or replaced. */
async function refusePartOfTable(path: string): Promise<void> {
  const location = await lookAt(objects, path, undefined).catch(orNothing);
  if (!location) return;
  const tables = new TableFinder(objects);
  if ('file' in location) {
    if (location.file) await tables.refuseNamed(location.file);
  } else if (location.isPattern) await tables.refuseMatches(path, location.files);
}

function orNothing(error: unknown): undefined {
  if (!(error instanceof InvalidInputError)) throw error;
}

async function* chunksOf(sources: SourceFile[], reading: Reading): AsyncGenerator<{ uri: string; chunk: SplitChunk }> {
  const options = { ...reading, rowsPerChunk: () => 20_000, maxChunkBytes: 16 * 1024 ** 2 };
  for (const source of sources) {
    for await (const chunk of readChunks(objects, source, options)) yield { uri: source.object.uri, chunk };
  }
}

/** Copies the rows to a folder, and returns the SQL that reads them. CSV stays CSV, so that DuckDB finds its types. */
async function copyOf(sources: SourceFile[], folder: string, reading: Reading): Promise<string> {
  await mkdir(folder, { recursive: true });
  const paths: string[] = [];
  const columnsByUri = new Map<string, Column[]>();
  let isCsv = true;
  for await (const { uri, chunk } of chunksOf(sources, reading)) {
    paths.push(join(folder, `${paths.length}`.padStart(9, '0')));
    await writeFile(paths.at(-1) as string, chunk.bytes);
    columnsByUri.set(uri, chunk.columns);
    isCsv &&= chunk.format === 'csv';
  }
  const columns = [...columnsByUri].reduce<Column[]>((known, [uri, own]) => mergeColumns(known, own, uri), []);
  if (columns.length === 0) throw new InvalidInputError(`${sources[0]?.object.uri} is empty.`);
  const chunkAt = async (path: string): Promise<Chunk> => openChunk((await objects.get(path))?.bytes as Uint8Array);

  if (!isCsv) {
    for (const path of paths) await writeFile(`${path}.parquet`, await writePart(await chunkAt(path), columns, []));
    return `read_parquet(${quoteText(join(folder, '*.parquet'))}, hive_partitioning = false)`;
  }
  const [csv, names] = [join(folder, 'rows.csv'), columns.map(({ name }) => name)];
  const append = (rows: unknown[][]): Promise<void> =>
    appendFile(csv, rows.map((row) => `${Papa.unparse([row], { quotes: true })}\n`).join(''));
  await append([names]);
  for (const path of paths) {
    await append((await (await chunkAt(path)).rows(names)).map((row) => names.map((name) => row[name] ?? '')));
  }
  const dialect = `header = true, skip = 0, delim = ',', quote = '"', escape = '"', new_line = '\\n', comment = ''`;
  return `read_csv(${quoteText(csv)}, ${dialect}, sample_size = -1, max_line_size = 67108864, hive_partitioning = false)`;
}
