import pMap from 'p-map';
import type { Context } from '../../worker/context.ts';
import type { RunRequest } from '../request.ts';
import { chunkFile, indexFile, partsOf, receiptFile, repeatsFile, routesFile } from '../work-files.ts';
import type { EndedRun } from './finish.ts';

/** As many as S3 takes in one request. */
const KEYS_PER_DELETE = 1000;
const MARGIN_MS = 30_000;

/**
 * Removes the copy of its input that a finished run has in S3. It goes by name, since a listing for each source would
 * be billed. What it has no time for expires.
 */
export async function removeChunks(
  context: Context,
  request: RunRequest,
  { planned, totals }: EndedRun,
): Promise<void> {
  const { job, objects, clock, deadline = Infinity } = context;
  // The work files of a source that another run has taken over are that run's to remove.
  const takenOver = new Set(totals.unfinished);
  const ofChunk = job.dedupe ? [chunkFile, receiptFile] : [chunkFile, receiptFile, repeatsFile];
  if (job.distill) ofChunk.push(routesFile);
  const uris = (planned?.sources ?? [])
    .filter((_, position) => !takenOver.has(position))
    .flatMap((source) => [
      indexFile(request, source),
      ...partsOf(source, source.chunks ?? 0).flatMap((part) => ofChunk.map((fileOf) => fileOf(request, part))),
    ]);
  function* batches(): Generator<string[]> {
    for (let start = 0; start < uris.length && clock.now() < deadline - MARGIN_MS; start += KEYS_PER_DELETE) {
      yield uris.slice(start, start + KEYS_PER_DELETE);
    }
  }
  await pMap(batches(), (batch) => objects.remove(batch), { concurrency: 4 });
}
