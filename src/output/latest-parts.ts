import { readDocument } from '../stores/documents.ts';
import type { ObjectStore } from '../stores/object-store.ts';
import { type PartFile, parsePartFile, sourceFile, stagedFolder } from './layout.ts';
import { listParts, type SourceRecord } from './manifest.ts';

/**
 * The parts in which to look for errors. Where a run stopped while it was replacing a source's parts, its own are still
 * staged, out of readers' sight. They hold the errors that its summary counts, so they are listed instead.
 */
export async function listLatestParts(objects: ObjectStore, out: string): Promise<PartFile[]> {
  const staged: PartFile[] = [];
  for await (const { uri } of objects.list(stagedFolder(out))) {
    const part = parsePartFile(uri);
    if (part) staged.push(part);
  }

  let parts = await listParts(objects, out);
  for (const source of new Set(staged.filter(({ partial }) => partial).map((part) => part.source))) {
    const record = await readDocument<SourceRecord>(objects, sourceFile(out, source));
    const latest = staged.filter((part) => part.source === source && part.version === record?.pending?.id);
    if (!latest.some(({ partial }) => partial)) continue;
    parts = [...parts.filter((part) => part.source !== source), ...latest.sort((a, b) => a.chunk - b.chunk)];
  }
  return parts;
}
