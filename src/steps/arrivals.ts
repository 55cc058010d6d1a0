import { EnvironmentError } from '../errors.ts';
import { runFile } from '../output/layout.ts';
import { readDocument, type Versioned } from '../stores/documents.ts';
import { type QuotaContext, readNote, updateNote } from '../stores/notes.ts';
import type { ObjectStore } from '../stores/object-store.ts';
import type { QuotaStore } from '../stores/quota-store.ts';
import type { RunRequest } from './request.ts';

/** Something new for a deployed job to work on: an upload, or the results of a run of the job that it follows. */
export interface Arrival {
  /** The same however often it is announced. If it gets a run of its own, this is that run's id. */
  id: string;
  /** Only arrivals of one kind share a run, so that a small upload does not wait for a large one's summary. */
  kind: 'upload' | 'large upload' | 'results';
  /** The uploaded file, or the leader's output folder. */
  uri: string;
  /** The parts that the leader's run added and removed. Without them, its whole output has to be read. */
  changes?: { added: string[]; removed: string[] };
}

/** What a gathered run took. It lies beside the run's summary. */
export interface RunArrivals extends Versioned {
  arrivals: Arrival[];
  /** The files in which they had waited. */
  waitedIn: string[];
}

export const arrivalsFile = (out: string, run: string): string => runFile(out, run, 'inputs.json');

export async function readArrivals(objects: ObjectStore, { out, gathered = '' }: RunRequest): Promise<Arrival[]> {
  const file = arrivalsFile(out, gathered);
  const stored = await readDocument<RunArrivals>(objects, file);
  if (!stored) throw new EnvironmentError(`${file}, which lists the run's inputs, was removed. Submit them again.`);
  return stored.arrivals;
}

/**
 * A follower is caught up once it has planned all of its leader's output, and from then on reads only what changes.
 * A run of either job that does not finish may leave changes untold, so the next one reads everything again.
 */
interface CaughtUp extends Versioned {
  state?: string;
}

export async function isCaughtUp(quota: QuotaStore, out: string, state: string): Promise<boolean> {
  return (await readNote<CaughtUp>(quota, `caught-up:${out}`))?.state === state;
}

/** Without a `state`, marks the follower as behind. */
export async function setCaughtUp(context: QuotaContext, out: string, state: string | undefined): Promise<void> {
  await updateNote<CaughtUp>(context, `caught-up:${out}`, () => ({ format: 1, state }));
}
