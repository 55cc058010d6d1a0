import { z } from 'zod';
import { anthropic } from '../dialects/anthropic.ts';
import { checked, type HttpReply, type IncomingRequest, parseJson, Refusal } from '../provider/dialect.ts';
import {
  type BatchQueue,
  type BatchResult,
  checkRows,
  found,
  type Operation,
  pageOf,
  type QueuedBatch,
  toJsonLines,
} from './queue.ts';

const DAY_MS = 86_400_000;

const createRequest = z.strictObject({
  requests: z.array(
    z.strictObject({ custom_id: z.string().regex(/^[\w-]{1,64}$/), params: z.record(z.string(), z.unknown()) }),
  ),
});

function resultOf({ reply }: BatchResult, ending: string): unknown {
  if (!reply) return { type: ending === 'expired' ? 'expired' : 'canceled' };
  return reply.status === 200 ? { type: 'succeeded', message: reply.body } : { type: 'errored', error: reply.body };
}

/** Anthropic's Message Batches API. A batch has no name, and its counts stay at zero until it has ended. */
export function anthropicBatchApi(queue: BatchQueue): Operation[] {
  // A batch holds its prompts and results until it is deleted, so it counts as a file.
  const { totals } = queue.provider.meter;
  const batches = new Map<string, { batch: QueuedBatch; results?: string }>();

  function describe({ headers }: IncomingRequest, id: string): unknown {
    const { state, size, succeeded, failed, createdAt, endedAt } = found(batches, id).batch;
    const counts = { processing: 0, succeeded: 0, errored: 0, canceled: 0, expired: 0 };
    const hasEnded = endedAt !== undefined;
    const unreached = { [state === 'expired' ? 'expired' : 'canceled']: size - succeeded - failed };
    return {
      id,
      type: 'message_batch',
      processing_status: hasEnded ? 'ended' : state === 'running' ? 'in_progress' : 'canceling',
      request_counts: {
        ...counts,
        ...(hasEnded ? { succeeded, errored: failed, ...unreached } : { processing: size }),
      },
      created_at: new Date(createdAt).toISOString(),
      expires_at: new Date(createdAt + DAY_MS).toISOString(),
      ended_at: hasEnded ? new Date(endedAt).toISOString() : null,
      results_url: hasEnded ? `http://${headers.host}/v1/messages/batches/${id}/results` : null,
    };
  }

  function create(request: IncomingRequest): Promise<HttpReply> {
    const { requests } = checked(createRequest, parseJson(request.body));
    const rows = requests.map(({ custom_id, params }) => ({ id: custom_id, body: params }));
    checkRows(rows, 1, 100_000);
    if (!queue.hasRoomFor(rows)) {
      throw new Refusal('throttled', 'This batch would exceed your limit on requests in the processing queue.');
    }
    let id: string;
    const publish = (results: BatchResult[], ending: string): void => {
      const lines = results.map((result) => ({ custom_id: result.id, result: resultOf(result, ending) }));
      found(batches, id).results = toJsonLines(lines);
    };
    return queue.create({ rows, dialect: anthropic(request), keepsPartialResults: true, publish }, (batch) => {
      id = `msgbatch_${batch.number}`;
      batches.set(id, { batch });
      totals.files++;
      return describe(request, id);
    });
  }

  function list(request: IncomingRequest): HttpReply {
    const parameters = new URLSearchParams(request.query);
    const limit = checked(z.number().int().min(1).max(1000), Number(parameters.get('limit') ?? 20));
    const { ids, hasMore } = pageOf(batches.keys(), parameters.get('after_id'), limit);
    const data = ids.map((id) => describe(request, id));
    return { status: 200, body: { data, first_id: ids[0] ?? null, last_id: ids.at(-1) ?? null, has_more: hasMore } };
  }

  function cancel(request: IncomingRequest, id: string): HttpReply {
    found(batches, id).batch.cancel();
    return { status: 200, body: describe(request, id) };
  }

  function results(_: IncomingRequest, id: string): HttpReply {
    const body = found(batches, id).results;
    if (body === undefined) throw new Refusal('bad_request', `Batch ${id} has not ended.`);
    return { status: 200, headers: { 'content-type': 'application/x-jsonl' }, body };
  }

  function remove(request: IncomingRequest, id: string): HttpReply {
    results(request, id);
    batches.delete(id);
    totals.files--;
    return { status: 200, body: { id, type: 'message_batch_deleted' } };
  }

  const handlers: [RegExp, Operation['handle']][] = [
    [/^POST .*\/messages\/batches$/, create],
    [/^GET .*\/messages\/batches$/, list],
    [/^GET .*\/messages\/batches\/(\w+)$/, (request, id) => ({ status: 200, body: describe(request, id) })],
    [/^GET .*\/messages\/batches\/(\w+)\/results$/, results],
    [/^POST .*\/messages\/batches\/(\w+)\/cancel$/, cancel],
    [/^DELETE .*\/messages\/batches\/(\w+)$/, remove],
  ];
  return handlers.map(([route, handle]) => ({ route, handle, dialect: anthropic }));
}
