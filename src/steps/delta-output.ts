// What `split` and `finish` do besides for `format: delta`. For plain Parquet these do nothing, and load nothing.
import pMap from 'p-map';
import { sourceFile } from '../output/layout.ts';
import type { SourceRecord } from '../output/manifest.ts';
import { readDocument, writeDocument } from '../stores/documents.ts';
import type { Context } from '../worker/context.ts';
import { removeVersion } from './remove-version.ts';
import type { RunRequest } from './request.ts';
import type { Plan, PlannedSources } from './work-files.ts';

/** Throws unless the output table can be written, and the rows of the `replaced` sources can be taken out of it. */
export async function checkDeltaOutput(context: Context, request: RunRequest, replaced: string[]): Promise<void> {
  if (context.job.format !== 'delta') return;
  const { assertReplaceable, openOutputTable } = await import('../output/delta-table.ts');
  await assertReplaceable(await openOutputTable(context, request.out), request.overwrite ? [] : replaced);
}

/**
 * Commits the sources that are whole. The departed ones stay until the first of those replaces
 * them, or until the run is complete, so a run that pauses at once leaves the table as it was.
 */
export async function commitToDelta(
  context: Context,
  request: RunRequest,
  { tableFormat }: Plan,
  { sources, departed }: PlannedSources,
  progressed: boolean,
): Promise<void> {
  if (tableFormat !== 'delta') return;
  const { objects } = context;
  const leaving = progressed ? departed : [];
  // An empty record, rather than none, lets a later run find the source again if this one is killed before the commit.
  const vacate = async (source: string): Promise<void> => {
    const file = sourceFile(request.out, source);
    const record = await readDocument<SourceRecord>(objects, file);
    if (record) await writeDocument<SourceRecord>(objects, file, { ...record, live: undefined, pending: undefined });
    if (record?.pending) await removeVersion(objects, request, source, record.pending);
  };
  await pMap(leaving, vacate, { concurrency: 8 });

  const { commitSources, openOutputTable } = await import('../output/delta-table.ts');
  await commitSources(await openOutputTable(context, request.out), sources, leaving);
  await objects.remove(leaving.map((source) => sourceFile(request.out, source)));
}
