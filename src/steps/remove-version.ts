import { partFile, partialFile, stagedFile } from '../output/layout.ts';
import type { SourceVersion } from '../output/manifest.ts';
import type { ObjectStore } from '../stores/object-store.ts';
import type { RunRequest } from './request.ts';
import { partsOf } from './work-files.ts';

/** Removes a version's parts, wherever they are. */
export function removeVersion(
  objects: ObjectStore,
  { out }: RunRequest,
  source: string,
  { id, chunks }: SourceVersion,
): Promise<void> {
  const parts = partsOf({ source, version: id }, chunks);
  return objects.remove(parts.flatMap((part) => [partFile(out, part), partialFile(out, part), stagedFile(out, part)]));
}
