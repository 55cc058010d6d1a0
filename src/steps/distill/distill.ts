import type { StopReason } from '../../endpoint/stop.ts';
import { readDocument, type Versioned, writeDocument } from '../../stores/documents.ts';
import type { Task } from '../../tasks/task.ts';
import type { Context } from '../../worker/context.ts';
import { type Worker, withWorker } from '../../worker/worker.ts';
import { openPointer } from '../open-chunk.ts';
import type { RunRequest } from '../request.ts';
import { readRunNote } from '../run-note.ts';
import { cursorFile, type Plan, readChunkList, routesFile } from '../work-files.ts';
import { decisionFile, type RunDecision } from './files.ts';
import { pastBatches } from './live-teacher.ts';
import { covers, type Distilling, prepare } from './prepare.ts';
import { Router } from './router.ts';

interface DistillCursor extends Versioned {
  routedChunks: number;
  isDone?: true;
}

/**
 * Settles, before any other row is bought, which classifier a run uses, if any. In batch mode it also routes every row,
 * which in sync mode the workers do. Returns why it stopped, or nothing once it is done. Repeating it is harmless.
 */
export async function distill(
  context: Context,
  task: Task,
  request: RunRequest,
  plan: Plan,
): Promise<StopReason | undefined> {
  const { objects, quota, job } = context;
  const file = cursorFile(request, 'distill');
  const cursor = (await readDocument<DistillCursor>(objects, file)) ?? { format: 1, routedChunks: 0 };
  const pointers = cursor.isDone ? [] : await readChunkList(objects, request);
  if (pointers.length === 0) return undefined;

  const onTick = async ({ stop }: Worker): Promise<void> => {
    const { pause } = await readRunNote(quota, request);
    if (pause !== undefined) stop.pause(pause);
  };
  const sampling = { ...context, ledger: pastBatches(context.ledger, plan.run) };
  const { stop } = await withWorker(sampling, task, { ...plan, workers: 1, onTick }, async (worker) => {
    const distilling = { context, worker, request, plan, pointers };
    const decision = await readDocument<RunDecision>(objects, decisionFile(request, plan));
    const isDecided = covers(decision, pointers) || (await prepare(distilling));
    if (isDecided && (job.mode === 'sync' || (await routeChunks(distilling, cursor)))) cursor.isDone = true;
    return worker;
  });
  await writeDocument(objects, file, cursor);
  return cursor.isDone ? undefined : stop.reason;
}

/** False if the worker stopped first. */
async function routeChunks(
  { context, worker, request, plan, pointers }: Distilling,
  cursor: DistillCursor,
): Promise<boolean> {
  const router = await Router.open(context, worker, request, plan);
  if (!router) {
    // An earlier decision of this run may have had a classifier, whose routes would keep rows out of the batches.
    await context.objects.remove(pointers.map((pointer) => routesFile(request, pointer)));
    return true;
  }
  for (const pointer of pointers.slice(cursor.routedChunks)) {
    const opened = await openPointer(context, worker.endpoint.task, request, plan, pointer);
    if (opened) await router.route(pointer, opened.batch);
    if (worker.stop.reason) return false;
    cursor.routedChunks++;
  }
  return true;
}
