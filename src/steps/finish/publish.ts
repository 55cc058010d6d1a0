import { partFile, partialFile, sourceFile, stagedFile } from '../../output/layout.ts';
import type { SourceRecord, SourceVersion } from '../../output/manifest.ts';
import type { Tally } from '../../output/tally.ts';
import { updateDocument } from '../../stores/documents.ts';
import type { Context } from '../../worker/context.ts';
import { removeVersion } from '../remove-version.ts';
import type { RunRequest } from '../request.ts';
import { forEachChunk, type Plan, partsOf } from '../work-files.ts';

/**
 * Makes a whole version the source's live one. The old parts go before the new ones come, so a reader may briefly
 * miss rows but never meets one twice. A kill at any point leaves the version pending, and a resume ends the swap.
 */
export async function publish(
  { objects }: Context,
  request: RunRequest,
  source: string,
  version: SourceVersion,
  tally: Tally,
  tableFormat: Plan['tableFormat'],
): Promise<void> {
  const { out } = request;
  const id = { source, version: version.id };
  const update = (change: (record: SourceRecord) => SourceRecord): Promise<SourceRecord | undefined> =>
    updateDocument<SourceRecord, SourceRecord | undefined>(objects, sourceFile(out, source), (record) =>
      record?.pending?.id === version.id ? change(record) : record,
    );

  if (version.staged) {
    // A Delta table's readers need the old parts until a commit removes them, and after it for earlier versions.
    const keepsOld = (found: SourceRecord): boolean => tableFormat === 'delta' && found.live?.tally !== undefined;
    const record = await update((found) =>
      keepsOld(found) ? found : { ...found, live: found.live && { ...found.live, tally: undefined } },
    );
    if (record?.pending?.id !== version.id) return;
    if (record.live && !keepsOld(record)) await removeVersion(objects, request, source, record.live);
    await forEachChunk(id, version.chunks, (part) => objects.copy(stagedFile(out, part), partFile(out, part)));
  }

  const record = await update((found) => ({ ...found, live: { ...version, tally }, pending: undefined }));
  if (record?.live?.id !== version.id) return removeVersion(objects, request, source, version);
  await objects.remove(
    partsOf(id, version.chunks).map((part) => (version.staged ? stagedFile : partialFile)(out, part)),
  );
}
