// With `dedupe` off, a row's key names its file. It does so by the file's origin, which is the path where the file was
// first seen. The origin stays when the file moves, so that moving it sends no request again.
import type { SourceFile } from '../input/rows/source.ts';
import { parsePartFile } from '../output/layout.ts';
import type { Versioned } from '../stores/documents.ts';
import { readNote, updateNote } from '../stores/notes.ts';
import { realUriOf } from '../stores/object-store.ts';
import { nameOf } from '../stores/uri.ts';
import type { Context } from '../worker/context.ts';

/**
 * A file's origin, stored under its file id. It lets a moved file keep its keys where no source record has the origin:
 * in a new output, or in an estimate.
 */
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

/**
 * The origin of a file that is seen for the first time. All files of a table share one, and so do all versions of a
 * part of another job's output, since these replace each other.
 */
export async function firstOrigin({ objects }: Context, { object, table }: SourceFile): Promise<string> {
  const path = await realUriOf(objects, table?.root ?? object.uri);
  const part = table ? undefined : parsePartFile(path);
  return part ? `${path.slice(0, -nameOf(path).length)}part-${part.source}-${part.chunk}` : path;
}
