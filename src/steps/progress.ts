import pMap from 'p-map';
import { runFile } from '../output/layout.ts';
import type { Summary } from '../output/summary.ts';
import { addTally, rowsOf, type Tally } from '../output/tally.ts';
import { readDocument } from '../stores/documents.ts';
import type { ObjectStore } from '../stores/object-store.ts';
import { type BatchProgress, readBatchProgress } from './batch-state.ts';
import type { RunRequest } from './request.ts';
import {
  type Plan,
  planFile,
  type Receipt,
  readChunkList,
  receiptFile,
  versionFolder,
  versionsFolder,
} from './work-files.ts';

/** S3 bills each listing, so the folders of a run with more sources than this are listed as one. */
const MAX_LISTINGS = 16;

export interface Progress extends Pick<Tally, 'ok' | 'error' | 'skipped' | 'cached' | 'cost_usd'> {
  /** While `reading`, `rows` counts those read so far. In `batch`, the provider has the rows and `detail` tells more. */
  stage: 'reading' | 'batch' | 'calling';
  rows: number;
  /** ok + error + skipped. */
  done: number;
  detail?: string;
}

export function progressOf(stage: Progress['stage'], rows: number, tally?: Tally): Progress {
  const { ok = 0, error = 0, skipped = 0, cached = 0, cost_usd = 0 } = tally ?? {};
  return { stage, rows, done: rowsOf({ ok, error, skipped }), ok, error, skipped, cached, cost_usd };
}

export function batchProgressOf({ rows, before }: Plan, { answered, detail }: BatchProgress): Progress {
  const progress = progressOf('batch', rows, before);
  return { ...progress, done: Math.min(rows, progress.done + answered), detail };
}

/** Tallies by receipt and etag. Pass the same one to each call, and only new receipts are read. */
export type ReceiptCache = Map<string, Tally>;

/** How far a run that works elsewhere has come, from its receipts. It moves a chunk at a time. */
export async function readProgress(
  objects: ObjectStore,
  request: RunRequest,
  cache: ReceiptCache = new Map(),
): Promise<Progress> {
  const plan = await readDocument<Plan>(objects, planFile(request));
  if (!plan) return progressOf('reading', 0);
  const inBatches = await readBatchProgress(objects, request);
  if (inBatches) return batchProgressOf(plan, inBatches);
  const pointers = await readChunkList(objects, request);
  const wanted = new Set(pointers.map((pointer) => receiptFile(request, pointer)));

  const receipts: { uri: string; etag: string }[] = [];
  const listReceipts = async (folder: string): Promise<void> => {
    for await (const object of objects.list(folder)) if (wanted.has(object.uri)) receipts.push(object);
  };
  const folders = new Set(pointers.map((pointer) => versionFolder(request, pointer)));
  await pMap(folders.size > MAX_LISTINGS ? [versionsFolder(request)] : folders, listReceipts, { concurrency: 16 });

  const tally = { ...plan.before };
  const count = async ({ uri, etag }: { uri: string; etag: string }): Promise<void> => {
    const known = cache.get(`${uri}#${etag}`) ?? (await readDocument<Receipt>(objects, uri))?.tally;
    if (!known) return;
    cache.set(`${uri}#${etag}`, known);
    addTally(tally, known);
  };
  await pMap(receipts, count, { concurrency: 32 });
  return progressOf('calling', plan.rows, (await finalTally(objects, request, plan)) ?? tally);
}

/** A finished run removes its receipts once it has written its summary, so read this after them. */
async function finalTally(objects: ObjectStore, request: RunRequest, plan: Plan): Promise<Tally | undefined> {
  const summary = await readDocument<Summary>(objects, runFile(request.out, plan.run, 'summary.json'));
  if (summary?.status !== 'finished') return undefined;
  // An older summary is that of another request, which continued the same run on other files.
  const planned = await objects.stat(planFile(request));
  return planned && Date.parse(summary.ended_at) >= planned.modifiedAt ? summary : undefined;
}
