import type { BodyFault } from '../net/body.ts';
import { failed } from './outcomes.ts';
import type { Outcome } from './task.ts';

/** The outcome of a success whose body cannot be read as text. The endpoint has done the work, so it counts as billed. */
export function unreadable({ kind, message }: BodyFault, status: number): Outcome {
  if (kind === 'cut_short') return { outcome: 'transient', cause: 'dropped', message };
  return { ...failed(kind === 'oversized' ? 'oversized_reply' : 'not_text', message, status), billed: true };
}
