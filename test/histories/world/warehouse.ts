import { InvalidInputError } from '../../../src/errors.ts';
import { SharedWorker } from '../../../src/serve/shared-worker.ts';
import { answerBatch } from '../../../src/warehouse/batch.ts';
import { withTask } from '../../../src/worker/context.ts';
import type { Row } from '../model/model.ts';
import type { Settings } from '../model/settings.ts';
import { Process } from './process.ts';
import type { OutputRow } from './read-output.ts';
import type { World } from './world.ts';

const COLUMNS = ['id', 'tag', 'text'] as const;

/** The results in the shape of an output's rows, or why the query failed. */
export type QueryReply = { results: OutputRow[] } | { cause: string };

/** One batch, answered as `rowcall serve` does it. */
export async function sendBatch(world: World, settings: Settings, id: string, rows: Row[]): Promise<QueryReply> {
  const batch = { id, rows: rows.map((row) => COLUMNS.map((name) => row[name])) };
  try {
    const answered = await new Process(world, settings, 'query').run((context) =>
      withTask(context, (task) => {
        const called = { job: context.job, task, columns: [...COLUMNS] };
        const workers = new SharedWorker(context, task, 'query');
        return workers.use((worker) => answerBatch(called, worker, batch)).finally(() => workers.close());
      }),
    );
    // A warehouse pairs answers with rows by their position alone.
    const results = answered.map(({ status, value, error, meta }, index) => ({
      number: index + 1,
      cells: { ...rows[index] },
      column: settings.column,
      status,
      value,
      errorKind: error?.kind,
      promptVersion: meta.prompt_version,
    }));
    return { results };
  } catch (error) {
    if (error instanceof InvalidInputError) return { cause: error.message };
    throw error;
  }
}
