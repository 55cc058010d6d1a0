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
  /** On AWS, the folder in which each upload starts a run. */
  inbox?: string;
  limit?: number;
  retryFailed?: boolean;
  overwrite?: boolean;
  /** Set by `--refresh`: a name that the executions of one run share, so that a resume starts no second refresh. */
  refresh?: string;
  maxWorkers?: number;
  /** Set for a run whose inputs are a stored list of arrivals: the run's id, under which that list lies. */
  gathered?: string;
}

export function checkLimit(limit: number | undefined): void {
  if (limit !== undefined && !(Number.isInteger(limit) && limit > 0)) {
    throw new InvalidInputError(`limit must be a whole number above 0, not ${limit}.`);
  }
}

export function checkFlags(flags: { retryFailed?: boolean; overwrite?: boolean; refresh?: boolean }): void {
  if (!flags.retryFailed) return;
  if (flags.overwrite)
    throw new InvalidInputError('--retry-failed keeps the rows that --overwrite removes. Give one of them.');
  if (flags.refresh)
    throw new InvalidInputError('--retry-failed keeps the rows that --refresh calls again. Give one of them.');
}

export interface ChunkPointer extends PartId {
  /** The number of its first row in the source, from 1. */
  firstRow: number;
  /** Its size, with `bytes` as an estimate. Both are absent from a list that rowcall 0.1.0 wrote. */
  rows?: number;
  bytes?: number;
}

/** What one worker is given: a chunk of a large source, or the chunks of many small ones. */
export type WorkUnit = ChunkPointer | { chunks: ChunkPointer[] };

export function chunksIn(unit: WorkUnit): ChunkPointer[] {
  return 'chunks' in unit ? unit.chunks : [unit];
}

export type StepResult = { status: 'done' | 'more' | 'paused' } | { status: 'wait'; seconds: number };
