// With `dedupe` off, a row's key names its file. It does so by the file's origin, which is the path where the file was
// first seen. The origin stays when the file moves, so that moving it sends no request again.
import type { SourceFile } from '../input/rows/source.ts';
import { parsePartFile } from '../output/layout.ts';
import type { Versioned } from '../stores/documents.ts';
import { readNote, updateNote } from '../stores/notes.ts';
import { realUriOf } from '../stores/object-store.ts';
import { nameOf } from '../stores/uri.ts';
import type { Context } from '../worker/context.ts';

/** Kept beside the ledger by file id, for a moved file that its output does not know: a new output, or an estimate. */
interface OriginNote extends Versioned {
  origin: string;
}

export async function rememberedOrigin(
  { job, quota }: Context,
  { object, table }: SourceFile,
): Promise<string | undefined> {
  if (job.dedupe || table || !object.fileId) return undefined;
  return (await readNote<OriginNote>(quota, `origin:${object.fileId}`))?.origin;
}

export async function rememberOrigin(context: Context, { object, table }: SourceFile, origin: string): Promise<void> {
  if (context.job.dedupe || table || !object.fileId) return;
  await updateNote<OriginNote>(context, `origin:${object.fileId}`, () => ({ format: 1, origin }));
}

/** The origin of a file that is seen for the first time. A file that gets replaced by others shares theirs. */
export async function firstOrigin({ objects }: Context, { object, table }: SourceFile): Promise<string> {
  const path = await realUriOf(objects, table?.root ?? object.uri);
  const part = table ? undefined : parsePartFile(path);
  return part ? `${path.slice(0, -nameOf(path).length)}part-${part.source}-${part.chunk}` : path;
}
