import type { StopReason } from '../../endpoint/stop.ts';
import { takeSeat } from '../../quota/seats.ts';
import type { QuotaContext } from '../../stores/notes.ts';
import type { RowResult } from '../../table/row-result.ts';
import { type Context, withTask } from '../../worker/context.ts';
import { type Worker, withWorker } from '../../worker/worker.ts';
import { changedJobCause } from '../changed-job.ts';
import { type ChunkPointer, chunksIn, type RunRequest, type StepResult, type WorkUnit } from '../request.ts';
import { addRunNote, advanceRunNote, markAnswered, pauseRun, readRunNote } from '../run-note.ts';
import { type Plan, readPlan } from '../work-files.ts';
import { overlapChunks } from './open-chunks.ts';
import { workChunk } from './work-chunk.ts';

/** For workers that have waited, so that a small upload gets in beside a big one. */
const SPARE_SEATS = 2;
const PAUSING = 'Pausing once the calls in flight end.';

/** The step that the map runs for each unit of work. `waits` counts how often in a row it has returned `wait`. */
export async function work(context: Context, request: RunRequest, unit: WorkUnit, waits: number): Promise<StepResult> {
  const { job, random } = context;
  const [plan, note] = await Promise.all([readPlan(context.objects, request), readRunNote(context.quota, request)]);
  if (note.pause !== undefined) return { status: 'paused' };

  const seat = await takeSeat(context, `seats:${job.name}:${plan.bucket}`, plan.seats + (waits > 0 ? SPARE_SEATS : 0));
  if (!seat) {
    // The longest waits keep a child that queues for days far from the limit on its history.
    return { status: 'wait', seconds: Math.ceil((waits < 100 ? Math.min(30, 2 ** waits) : 600) * (0.5 + random())) };
  }
  // Nobody watches a function's log, so what it warns of also goes to the run's summary. That names a pause already.
  const warnings = new Set<string>();
  const warn = (message: string): void => {
    context.warn(message);
    if (!message.startsWith(PAUSING) && !note.notes?.includes(message)) warnings.add(message);
  };
  try {
    const result = await workChunks({ ...context, warn }, request, plan, chunksIn(unit), { onTick: seat.keep });
    for (const warning of warnings) await addRunNote(context, request, warning);
    return result;
  } finally {
    await seat.leave();
  }
}

/** Works through chunks with one worker. */
export async function workChunks(
  context: Context,
  request: RunRequest,
  plan: Plan,
  pointers: ChunkPointer[],
  { onResult, onTick }: { onResult?(result: RowResult): void; onTick?(): Promise<void> },
): Promise<StepResult> {
  let warned = false;
  const options = {
    ...plan,
    async onTick(worker: Worker): Promise<void> {
      const { reason } = worker.stop;
      // One slow call can keep the summary, and so the cause, back for minutes.
      if (reason?.status === 'paused' && !warned) context.warn(`${PAUSING} ${reason.cause}`);
      warned = reason?.status === 'paused';
      await Promise.all([exchangeNews(context, request, worker), onTick?.()]);
    },
  };
  let unfinished = pointers.length;

  const worker = await withTask(context, (task) =>
    withWorker(context, task, options, async (worker) => {
      const { health } = worker.endpoint;
      health.answeredBefore = plan.before.ok > 0;
      const changed = changedJobCause(context.job, task.sent, plan);
      if (changed) worker.stop.pause(changed);
      const router =
        context.job.distill && !changed
          ? await (await import('../distill/router.ts')).Router.open(context, worker, request, plan)
          : undefined;
      await overlapChunks(worker, pointers, async (pointer, turn) => {
        if (await workChunk({ context, worker, request, plan, pointer, router, onResult, ...turn })) unfinished--;
      });
      return worker;
    }),
  );
  await exchangeNews(context, request, worker);
  return stepResult(worker.stop.reason, unfinished === 0, context.clock.now());
}

/** One worker's pause is every worker's, and one worker's answer shows them all that the endpoint is right. */
export async function exchangeNews(
  context: QuotaContext,
  request: Pick<RunRequest, 'id'>,
  { stop, endpoint }: Worker,
): Promise<void> {
  const { health, faults } = endpoint;
  const note = await readRunNote(context.quota, request);
  if (note.pause !== undefined) stop.pause(note.pause);
  else if (stop.reason?.status === 'paused') await pauseRun(context, request, stop.reason.cause);
  if (note.answered) health.proven = true;
  else if (health.proven) await markAnswered(context, request);

  // Answers are reported only when a worker asks for them, since a whole fleet shares this note.
  const { doubtedAt = 0, answeredAt = 0 } = note;
  const { wantsNewsSince = 0 } = faults;
  health.answeredElsewhere(answeredAt);
  if (wantsNewsSince > Math.max(doubtedAt, answeredAt - 1))
    await advanceRunNote(context, request, 'doubtedAt', wantsNewsSince);
  else if (doubtedAt > 0 && doubtedAt >= answeredAt && health.lastAnsweredAt > doubtedAt)
    await advanceRunNote(context, request, 'answeredAt', health.lastAnsweredAt);
}

function stepResult(reason: StopReason | undefined, whole: boolean, now: number): StepResult {
  if (reason?.status === 'paused') return { status: 'paused' };
  if (whole) return { status: 'done' };
  if (reason?.status === 'wait')
    return { status: 'wait', seconds: Math.max(1, Math.floor((reason.until - now) / 1000)) };
  return { status: 'more' };
}
