import { canonicalJson, digest } from '../hash.ts';
import type { Job } from '../job/job.ts';
import type { Task } from './task.ts';

/** Raising this makes every stored answer miss. */
const KEY_VERSION = 1;

/** Makes a job's ledger keys: 128 bits of a hash of all that decides an answer. `rowId` is given when dedupe is off. */
export function keyMaker(task: Task): (request: unknown, rowId?: string) => string {
  const prefix = digest(canonicalJson([KEY_VERSION, task.identity]), 32);
  return (request, rowId) =>
    digest(`${prefix}${JSON.stringify(request)}${rowId === undefined ? '' : `\n${rowId}`}`, 32);
}

/** Changes when the job would give some row another key, result column or fate, and at no other time. */
export function promptVersionOf(job: Job, task: Task): string {
  const { prompt, system, embed, http, dedupe, id, where, column, input } = job;
  const request = http && { method: http.method, url: http.url, headers: http.headers, body: http.body };
  return digest(
    canonicalJson([task.identity, { prompt, system, embed, request, dedupe, id, where, column, input }]),
    12,
  );
}
