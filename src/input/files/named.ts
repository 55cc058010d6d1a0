import pMap from 'p-map';
import { InvalidInputError } from '../../errors.ts';
import { digest } from '../../hash.ts';
import type { Job } from '../../job/job.ts';
import { bindTemplates, filePlaceholdersOf, type Reference } from '../../job/template.ts';
import { filesIn } from '../../media/cell.ts';
import { BadFileError } from '../../media/formats.ts';
import { FileScope } from '../../media/scope.ts';
import { openChunk } from '../../parquet/index.ts';
import type { ObjectStore } from '../../stores/object-store.ts';
import type { Row } from '../../table/value-type.ts';
import { fileBaseOf, type SourceFile, type SplitChunk } from '../rows/source.ts';

/** How far the search has come, after a chunk. */
interface Step {
  state?: string;
  cursor?: unknown;
  isLast?: true;
}

export interface Search {
  job: Job;
  objects: ObjectStore;
  readableFolders?: string[];
  chunksFrom(cursor: unknown): AsyncGenerator<SplitChunk>;
  /** Takes a step, unless an earlier invocation has, so that a search can outlast one. */
  once(step: number, action: () => Promise<Step>): Promise<Step>;
}

const AT_ONCE = { concurrency: 32 };

/**
 * Stands for the files that a source's rows name, as they are now. It is part of the source's version, so that a picture
 * which has changed or arrived is asked about although its table is the same. Undefined if the rows name none.
 */
export async function stateOfNamedFiles(file: SourceFile, search: Search): Promise<string | undefined> {
  const { job, objects, readableFolders } = search;
  if (filePlaceholdersOf(job).length === 0) return undefined;
  // The tags of a folder's files are in its own tag.
  if (file.listing) return digest(file.object.uri, 16);
  const base = fileBaseOf(file);
  const scope = new FileScope(objects, base, readableFolders);
  const stateOf = (path: string): Promise<string> =>
    scope.find(path).then(
      ({ uri, etag }) => `${uri} ${etag}`,
      (error) => (error instanceof BadFileError ? error.message : Promise.reject(error)),
    );

  let chunks: AsyncGenerator<SplitChunk> | undefined;
  const next = async ({ state, cursor: from }: Step): Promise<Step> => {
    chunks ??= search.chunksFrom(from);
    const { value: chunk, done } = await chunks.next();
    const references = done ? [] : referencesIn(job, chunk);
    if (done || (chunk.columnsAreFinal && references.length === 0)) return { state, isLast: true };
    const rows = await (await openChunk(chunk.bytes)).rows(references.map(({ column }) => column));
    const paths = new Set(rows.flatMap((row) => references.flatMap((reference) => pathsIn(reference, row))));
    if (paths.size === 0) return { state, cursor: chunk.cursor };
    const states = await pMap(paths, stateOf, AT_ONCE);
    return { state: digest(JSON.stringify([state, base, states]), 16), cursor: chunk.cursor };
  };

  let step: Step = {};
  try {
    for (let count = 0; !step.isLast; count++) {
      step = await search.once(count, () => next(step));
    }
  } finally {
    await chunks?.return(undefined);
  }
  return step.state;
}

/** Leaves out a column of JSON that has not appeared yet. */
function referencesIn(job: Job, { columns }: SplitChunk): Reference[] {
  const names = columns.map(({ name }) => name);
  return filePlaceholdersOf(job).flatMap((placeholder) => {
    try {
      return bindTemplates([[placeholder]], names, '', () => undefined).filtered;
    } catch (error) {
      if (error instanceof InvalidInputError) return [];
      throw error;
    }
  });
}

function pathsIn({ cellIn }: Reference, row: Row): string[] {
  try {
    return filesIn(cellIn(row)).flatMap((file) => ('path' in file ? file.path : []));
  } catch (error) {
    if (error instanceof BadFileError) return [];
    throw error;
  }
}
