import type { MessageBatch, MessageBatchIndividualResponse } from '@anthropic-ai/sdk/resources/messages/batches';
import { type BatchApi, CLOCK_SKEW_MS, joinLines } from './api.ts';
import type { BatchClient } from './client.ts';

const PATH = '/messages/batches';

/** A row's error has a type but no status. */
const STATUSES = new Map([
  ['invalid_request_error', 400],
  ['authentication_error', 401],
  ['billing_error', 402],
  ['permission_error', 403],
  ['not_found_error', 404],
  ['request_too_large', 413],
  ['rate_limit_error', 429],
  ['timeout_error', 504],
  ['overloaded_error', 529],
]);

function sizeOf({ request_counts: counts }: MessageBatch): number {
  return counts.processing + counts.succeeded + counts.errored + counts.canceled + counts.expired;
}

/** Anthropic's Message Batches API. Only its time and its size tell one batch from another. */
export function anthropicBatches(client: BatchClient): BatchApi {
  return {
    // The limit is 256 MB, with the brackets around the rows.
    limits: { minRows: 1, maxRows: 100_000, maxBytes: 255_000_000 },
    keepsNames: false,
    line: (id, params) => JSON.stringify({ custom_id: id, params }),

    async create({ answerBy }, lines) {
      const body = joinLines(lines, ['{"requests":[', ',', ']}']);
      return (await client.json<MessageBatch>({ method: 'POST', path: PATH, body, deadline: answerBy })).id;
    },

    async find({ rows, createdAt, answerBy }) {
      const candidates: { id: string; distance: number }[] = [];
      for (let after_id: string | undefined; ; ) {
        const query = { limit: '1000', after_id };
        const page = await client.json<{ data: MessageBatch[]; has_more: boolean }>({
          method: 'GET',
          path: PATH,
          query,
        });
        const recent = page.data.filter((batch) => Date.parse(batch.created_at) >= createdAt - CLOCK_SKEW_MS);
        for (const batch of recent) {
          const at = Date.parse(batch.created_at);
          if (sizeOf(batch) === rows && at <= answerBy + CLOCK_SKEW_MS) {
            candidates.push({ id: batch.id, distance: Math.abs(at - createdAt) });
          }
        }
        after_id = recent.at(-1)?.id;
        if (!page.has_more || recent.length < page.data.length || !after_id) break;
      }
      return candidates.sort((a, b) => a.distance - b.distance).map(({ id }) => id);
    },

    async status(id) {
      const batch = await client.json<MessageBatch>({ method: 'GET', path: `${PATH}/${id}` });
      const hasEnded = batch.processing_status === 'ended';
      return {
        state: hasEnded ? 'ended' : 'running',
        answered: batch.request_counts.succeeded,
        resultFiles: hasEnded ? [id] : [],
      };
    },

    // The path is built here, since following `results_url` would let a reply say where the key is sent.
    async *results(batchId) {
      const lines = client.jsonLines<MessageBatchIndividualResponse>({
        method: 'GET',
        path: `${PATH}/${batchId}/results`,
      });
      for await (const { value, isDamaged } of lines) {
        const { custom_id: id, result } = value;
        if (result?.type === 'succeeded') yield { id, status: 200, body: result.message, isDamaged };
        else if (result?.type === 'errored') {
          yield { id, status: STATUSES.get(result.error?.error?.type) ?? 500, body: result.error };
        } else yield { id };
      }
    },

    async cancel(id) {
      await client.command({ method: 'POST', path: `${PATH}/${id}/cancel` });
    },

    // The batch itself holds the prompts and the results, so it is the one "file" to delete.
    async remove(id) {
      await client.command({ method: 'DELETE', path: `${PATH}/${id}` });
    },
  };
}
