import type { Job } from '../job/job.ts';
import type { Network } from '../net/transport.ts';
import type { Ledger } from '../stores/ledger.ts';
import type { ObjectStore } from '../stores/object-store.ts';
import type { QuotaStore } from '../stores/quota-store.ts';
import type { Secrets } from '../stores/secrets.ts';
import type { Task, TaskEnvironment } from '../tasks/task.ts';
import { createTask } from './create-task.ts';

/** All that a step may touch. The two runners differ only in what they put here. */
export interface Context extends Network, Pick<TaskEnvironment, 'readableFolders'> {
  job: Job;
  objects: ObjectStore;
  ledger: Ledger;
  quota: QuotaStore;
  secrets: Secrets;
  random: () => number;
  /** On AWS, the job's folder under `input/`. */
  uploads?: string;
  /** When the process will be killed. A step returns `more` well before it, and `wait` rather than sit idle. */
  deadline?: number;
  /** Asks a step to drain and return. */
  signal?: AbortSignal;
  /** Warnings may be logged, so they must hold no row text and no API key. */
  warn(message: string): void;
  /** Told how many more rows `split` has read. */
  onRead?(rows: number): void;
}

/** Runs `action` with the job's task, and closes the task's connections afterwards. */
export async function withTask<T>(context: Context, action: (task: Task) => Promise<T>): Promise<T> {
  const task = await createTask(context.job, context);
  try {
    return await action(task);
  } finally {
    await task.close();
  }
}
