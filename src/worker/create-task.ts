import type { Job } from '../job/job.ts';
import type { Task, TaskEnvironment } from '../tasks/task.ts';

/** Makes no call, needs no key and runs no module. Throws `InvalidInputError` for a job that cannot work. */
export async function createTask(job: Job, given: TaskEnvironment): Promise<Task> {
  const environment = { ...given, warn: onceEach(given.warn) };
  if (job.http) return (await import('../tasks/http/http-task.ts')).httpTask(job, job.http, environment);
  if (job.module) return (await import('../tasks/module/module-task.ts')).moduleTask(job, job.module, environment);
  return (await import('../tasks/model/model-task.ts')).ModelTask.create(job, environment);
}

function onceEach(warn: (message: string) => void): (message: string) => void {
  const given = new Set<string>();
  return (message) => {
    if (!given.has(message)) warn(message);
    given.add(message);
  };
}
