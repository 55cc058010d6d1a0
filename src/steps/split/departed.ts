import { resolve } from 'node:path';
import pMap from 'p-map';
import { ObjectChangedError } from '../../errors.ts';
import { findSources } from '../../input/discover.ts';
import type { SourceFile } from '../../input/rows/source.ts';
import { parsePartFile, sourceFile, sourceName, sourcesFolder } from '../../output/layout.ts';
import type { SourceRecord } from '../../output/manifest.ts';
import { readDocument } from '../../stores/documents.ts';
import { isInside, isS3, nameOf, toUri } from '../../stores/uri.ts';
import type { Context } from '../../worker/context.ts';
import type { RunRequest } from '../request.ts';
import { removeVersion } from '../source-versions.ts';

/**
 * The output's sources that have left one of the run's tables, because their rows were deleted or rewritten to other
 * files. A table is a Delta table or another job's output. A file that leaves an ordinary folder keeps its rows.
 */
export async function findDeparted({ objects }: Context, request: RunRequest, files: SourceFile[]): Promise<string[]> {
  const { out } = request;
  const tables = [...new Set(files.flatMap(({ table }) => (table ? [table.folder] : [])))];
  const parts = files.filter(({ object }) => parsePartFile(object.uri));
  const outputs = request.inputs.map(toUri).filter((input) => parts.some(({ object }) => isInside(input, object.uri)));
  if (request.overwrite || tables.length + outputs.length === 0) return [];

  const namesOf = (sources: SourceFile[]): Set<string> =>
    new Set(sources.map(({ object }) => sourceName(out, object.uri)));
  const present = namesOf(files);
  const others: string[] = [];
  for await (const { uri } of objects.list(sourcesFolder(out))) {
    const source = nameOf(uri).replace(/\.json$/, '');
    if (!present.has(source)) others.push(source);
  }
  const wasInTable = async (source: string): Promise<string[]> => {
    const uri = (await readDocument<SourceRecord>(objects, sourceFile(out, source)))?.uri;
    const absolute = uri === undefined || isS3(uri) ? uri : resolve(out, uri);
    if (absolute === undefined) return [];
    const folders = parsePartFile(absolute) ? [...tables, ...outputs] : tables;
    return folders.some((folder) => isInside(folder, absolute)) ? [source] : [];
  };
  const departed = (await pMap(others, wasInTable, { concurrency: 16 })).flat();
  if (departed.length === 0) return [];

  // A run that saw a later version of the table may have come first, and its sources must not be taken for old ones.
  const latest = namesOf(await findSources(objects, request.inputs, out));
  if (departed.some((source) => latest.has(source))) {
    throw new ObjectChangedError(`${request.inputs.join(', ')} changed while it was being read.`);
  }
  return departed;
}

/** In plain Parquet a new part shows at once, so the old rows go first. In Delta they go with a commit, later. */
export async function removeDeparted(
  { job, objects }: Context,
  request: RunRequest,
  departed: string[],
): Promise<void> {
  if (job.format === 'delta') return;
  const remove = async (source: string): Promise<void> => {
    const file = sourceFile(request.out, source);
    const { live, pending } = (await readDocument<SourceRecord>(objects, file)) ?? {};
    for (const version of [live, pending]) if (version) await removeVersion(objects, request, source, version);
    await objects.remove([file]);
    // Again, for parts that its workers wrote before they could see that it was gone.
    if (pending) await removeVersion(objects, request, source, pending);
  };
  await pMap(departed, remove, { concurrency: 8 });
}
