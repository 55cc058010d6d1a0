import { InvalidInputError } from '../errors.ts';
import type { PartId } from '../output/layout.ts';

/** What a run is asked to do. Every step gets it, and it is small enough to pass between states. */
export interface RunRequest {
  /** Unique to this command or execution. It becomes the run's id, unless there is an unfinished run to resume. */
  id: string;
  inputs: string[];
  out: string;
  /** The folder for work files. */
  work: string;
  limit?: number;
  retryFailed?: boolean;
  overwrite?: boolean;
  maxWorkers?: number;
}

export function checkLimit(limit: number | undefined): void {
  if (limit !== undefined && !(Number.isInteger(limit) && limit > 0)) {
    throw new InvalidInputError(`limit must be a whole number above 0, not ${limit}.`);
  }
}

export interface ChunkPointer extends PartId {
  /** The number of its first row in the source, from 1. */
  firstRow: number;
}

export type StepResult = { status: 'done' | 'more' | 'paused' } | { status: 'wait'; seconds: number };
