import { arrivalsFile, type RunArrivals } from '../../../src/steps/arrivals.ts';
import type { RunRequest } from '../../../src/steps/request.ts';
import type { World } from './world.ts';

/** Leaves what the gather step would, had it taken these uploads, and returns how the run's request differs for that. */
export function gatherUploads({ files }: World, out: string, run: string, uris: string[]): Partial<RunRequest> {
  const arrivals = uris.map((uri) => ({ id: `${run} ${uri}`, kind: 'upload' as const, uri }));
  files.create(arrivalsFile(out, run), JSON.stringify({ format: 1, arrivals, waitedIn: [] } satisfies RunArrivals));
  return { inputs: [], gathered: run };
}
