import { batch, cancelBatches } from '../src/steps/batch/batch.ts';
import { advance, stop } from './shared/rounds.ts';
import { stepHandler } from './shared/step.ts';

/** About ten minutes, which is as long as OpenAI may take to stop a batch. */
const MAX_CANCEL_WAITS = 20;

export const handler = stepHandler('batch', async (context, request, state) => {
  if (!state.execution.cancel) return advance(state, await batch(context, request, state.waits));

  const result = await cancelBatches(context, request, state.waits);
  if (result.status !== 'wait') return { ...state, status: 'stopped' };
  if (state.waits < MAX_CANCEL_WAITS) return advance(state, result);
  return stop(state, 'Some batches had not stopped after ten minutes, and may still be billed. Cancel again.');
});
