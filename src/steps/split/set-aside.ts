import { EnvironmentError } from '../../errors.ts';
import { readManifest } from '../../output/manifest.ts';
import { mergeColumns } from '../../table/columns.ts';
import type { Field } from '../../table/value-type.ts';
import type { Context } from '../../worker/context.ts';
import { OutOfTime } from './cursor.ts';
import { refuseNameClash, type SourceColumns } from './prepare-output.ts';

/**
 * The bad files among gathered uploads. They have nothing to do with each other, so one must not stop the rest. It is
 * left out, and later gets a run of its own, which fails with the cause. In any other run a bad file refuses the run.
 */
export class SetAside {
  readonly uris = new Set<string>();

  constructor(private readonly isAllowed: boolean) {}

  /** Throws the error again, unless the file can be left out for it. */
  add(uri: string, error: unknown): undefined {
    if (!this.isAllowed || error instanceof OutOfTime || error instanceof EnvironmentError) throw error;
    this.uris.add(uri);
  }

  /** Leaves out the files whose columns conflict with the output's, or with those of the files before them. */
  async addMisfits({ job, objects }: Context, out: string, result: Field, sources: SourceColumns[]): Promise<void> {
    if (!this.isAllowed) return;
    const delta = job.format === 'delta' ? await import('./fit-delta.ts') : undefined;
    const manifest = await readManifest(objects, out);
    const results = [...manifest.results.filter(({ name }) => name !== result.name), result];
    let known = manifest.columns;
    for (const source of sources) {
      try {
        for (const field of results) refuseNameClash(field, source);
        const merged = mergeColumns(known, source.columns, source.uri, delta && manifest.columns);
        delta?.fitUnion(merged, results);
        known = merged;
      } catch (error) {
        this.add(source.uri, error);
      }
    }
  }
}
