import type { Versioned } from '../../stores/documents.ts';
import { updateNote } from '../../stores/notes.ts';
import type { Cloud } from './cloud.ts';

/** The runs that a job's arrivals have started and that have not ended, in one note for the job. */
export interface OpenRuns extends Versioned {
  /** When each execution was last known to be running. */
  open: Record<string, number>;
  lastOpenedAt: number;
  /** The run that will take the waiting arrivals once its turn has come. */
  gatherer?: { execution: string; seenAt: number; startedFor?: string };
}

/** Each open run has a Map Run, and an account may have 1,000 of those, for all its state machines. */
const MAX_OPEN_RUNS = 40;
/**
 * An execution that is stopped from the console cannot remove itself from the note. So once a run has not been seen for
 * this long, Step Functions is asked whether it is still running.
 */
export const QUIET_MS = 120_000;

/**
 * How long until the job's next run may begin. With no run open that is at once, and with n open it is n² seconds after
 * the last began. So a lone upload never waits, and the busier a job is, the more uploads each of its runs takes.
 */
export function msUntilTurn({ open, lastOpenedAt }: OpenRuns, now: number): number {
  const count = Object.keys(open).length;
  if (count === 0) return 0;
  return count >= MAX_OPEN_RUNS ? Infinity : Math.max(0, lastOpenedAt + 1000 * count ** 2 - now);
}

/** `change` alters the note in place, and may be called again. Nothing is written if it alters nothing. */
export function updateOpenRuns(cloud: Cloud, job: string, change: (runs: OpenRuns) => void): Promise<OpenRuns> {
  return updateNote<OpenRuns>(cloud, `runs:${job}`, (runs = { format: 1, open: {}, lastOpenedAt: 0 }) => {
    change(runs);
    return runs;
  });
}

export function markOpen(runs: OpenRuns, execution: string, now: number): void {
  if (Object.hasOwn(runs.open, execution)) return;
  runs.open[execution] = now;
  runs.lastOpenedAt = now;
}

/** Drops the runs that have ended without saying so. */
export async function dropEnded(cloud: Cloud, job: string, known: OpenRuns): Promise<OpenRuns> {
  const now = cloud.clock.now();
  const quiet = Object.keys(known.open).filter((execution) => now - (known.open[execution] as number) > QUIET_MS);
  if (quiet.length === 0) return known;
  const ended = new Set<string>();
  for (const execution of quiet) if (!(await cloud.isRunning(execution))) ended.add(execution);
  return updateOpenRuns(cloud, job, ({ open }) => {
    for (const execution of quiet) {
      if (ended.has(execution)) delete open[execution];
      else if (Object.hasOwn(open, execution)) open[execution] = now;
    }
  });
}
