import { needsBatchStep } from '../src/steps/batch/needed.ts';
import { addRunNote } from '../src/steps/run-note.ts';
import { split } from '../src/steps/split/split.ts';
import { locate } from '../src/stores/aws/s3-client.ts';
import { advance } from './shared/rounds.ts';
import { stepHandler } from './shared/step.ts';

/** As many as a summary keeps. */
const MAX_NOTES = 20;

export const handler = stepHandler('split', async (context, request, state) => {
  // A guess at an encoding or a header quotes the file, so it goes to the run's summary and not to the log.
  const warnings = new Set<string>();
  const result = await split({ ...context, warn: (message) => warnings.add(message) }, request).finally(async () => {
    for (const warning of [...warnings].slice(0, MAX_NOTES)) await addRunNote(context, request, warning);
  });

  if (result.status !== 'ready') return advance(state, result);
  return {
    ...state,
    status: (await needsBatchStep(context, request)) ? 'batch' : 'done',
    chunkListKey: locate(result.chunkList).Key,
    workers: result.workers,
  };
});
