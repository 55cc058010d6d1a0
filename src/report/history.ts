import type { RunRecord } from '../drift/drift.ts';
import { InvalidInputError } from '../errors.ts';
import { metadataFolder } from '../output/layout.ts';
import type { ObjectStore } from '../stores/object-store.ts';

const FORMAT = 1;
const MAX_RUNS = 31;
const WRITE_ATTEMPTS = 8;

/** One small file per output, so that a review reads the same amount after any number of runs. */
interface History {
  format: number;
  /** The run that was reviewed last, finished or not. */
  latest: string;
  /** The last finished runs, oldest first. */
  runs: RunRecord[];
}

export async function latestRun(objects: ObjectStore, out: string): Promise<string | undefined> {
  return parse(await objects.get(historyFile(out)), out)?.latest;
}

/** Marks the run as the latest, keeps its record if it has one, and returns the records of the other runs. */
export async function addToHistory(
  objects: ObjectStore,
  out: string,
  run: string,
  record: RunRecord | undefined,
): Promise<RunRecord[]> {
  for (let attempt = 1; ; attempt++) {
    const stored = await objects.get(historyFile(out));
    const others = (parse(stored, out)?.runs ?? []).filter((other) => other.run !== run);
    const runs = (record ? [...others, record] : others).slice(-MAX_RUNS);
    const body = JSON.stringify({ format: FORMAT, latest: run, runs } satisfies History);
    const written = await objects.put(historyFile(out), body, stored ? { etag: stored.etag } : { absent: true });
    // After many conflicts this run is left out. The runs that won ended at the same moment, and their records will do.
    if (written || attempt === WRITE_ATTEMPTS) return others.slice(1 - MAX_RUNS);
  }
}

function historyFile(out: string): string {
  return metadataFolder(out, 'history.json');
}

/** A damaged history starts afresh: it must not fail a run that has been paid for. */
function parse(stored: { bytes: Uint8Array } | undefined, out: string): History | undefined {
  let history: History | undefined;
  try {
    history = stored && JSON.parse(new TextDecoder().decode(stored.bytes));
  } catch {
    return undefined;
  }
  if (history && history.format > FORMAT) {
    throw new InvalidInputError(`${historyFile(out)} was written by a newer rowcall. Upgrade, or remove the file.`);
  }
  return Array.isArray(history?.runs) ? history : undefined;
}
