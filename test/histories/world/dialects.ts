import type { Batch, Chat, Completion, Provider, Reply, Request } from './provider.ts';

// Just enough of two providers' APIs. OpenAI's batches can be found by their file, and Anthropic's have no name.

type Block = { text: string } | { image_url: { url: string } } | { source: { data: string } };

interface ChatBody {
  model: string;
  system?: string;
  messages: { role: string; content: string | Block[] }[];
  temperature?: number;
  max_tokens?: number;
  max_completion_tokens?: number;
  response_format?: { json_schema: { schema: { properties: object } } };
  output_config?: { format: { schema: { properties: object } } };
}

const NOT_FOUND = { status: 404, body: { error: { message: 'Not found.' } } };
const ok = (body: unknown): Reply => ({ status: 200, body });
const jsonLines = (lines: unknown[]): Reply => ok(lines.map((line) => `${JSON.stringify(line)}\n`).join(''));

export function openAi(provider: Provider, request: Request): Reply {
  const { method, url, body } = request;
  const [, , resource, id = '', action] = url.pathname.split('/');
  if (resource === 'chat') return answer(provider, request, openAiReply);
  const batches = provider.batches.filter(({ origin, file }) => origin === url.origin && file);
  const batch = batches.find((batch) => [batch.id, `results_${batch.id}`].includes(id));

  if (resource === 'files') {
    if (method === 'DELETE') return ok({ deleted: true });
    if (method === 'POST') {
      const file = `file_${provider.uploads.size}`;
      provider.uploads.set(file, body);
      return ok({ id: file, status: 'processed' });
    }
    if (!batch) return NOT_FOUND;
    batch.downloaded = true;
    return jsonLines(
      batch.results.map(({ id, completion }) => {
        const { status, body } = openAiReply(completion);
        return { custom_id: id, response: { status_code: status, body } };
      }),
    );
  }
  if (method === 'POST' && !id) {
    const file: string = JSON.parse(body).input_file_id;
    const lines = (provider.uploads.get(file) ?? '').trim().split('\n');
    const rows = lines.map((line) => JSON.parse(line)).map((row) => ({ id: row.custom_id, chat: chatOf(row.body) }));
    return create(provider, request, () => openAiBatch(provider.createBatch(request, rows, file)));
  }
  if (!id) return ok({ data: batches.map(openAiBatch).reverse(), has_more: false });
  if (batch && action === 'cancel') batch.ended ??= 'cancelled';
  return batch ? ok(openAiBatch(batch)) : NOT_FOUND;
}

export function anthropic(provider: Provider, request: Request): Reply {
  const { method, url, body } = request;
  const [, , , resource, id, action] = url.pathname.split('/');
  if (!resource) return answer(provider, request, anthropicReply);
  if (method === 'POST' && !id) {
    const requests: { custom_id: string; params: ChatBody }[] = JSON.parse(body).requests;
    const rows = requests.map((row) => ({ id: row.custom_id, chat: chatOf(row.params) }));
    return create(provider, request, () => anthropicBatch(provider.createBatch(request, rows)));
  }
  const batches = provider.batches.filter(({ origin, file }) => origin === url.origin && !file);
  if (!id) return ok({ data: batches.map(anthropicBatch).reverse(), has_more: false });
  const batch = batches.find((batch) => batch.id === id);
  if (!batch) return NOT_FOUND;
  if (action === 'cancel') batch.ended ??= 'cancelled';
  if (action !== 'results') return ok(anthropicBatch(batch));
  batch.downloaded = true;
  return jsonLines(
    batch.results.map(({ id, completion }) => {
      const { status, body } = anthropicReply(completion);
      const result = status === 200 ? { type: 'succeeded', message: body } : { type: 'errored', error: body };
      return { custom_id: id, result };
    }),
  );
}

function answer(provider: Provider, { caller, url, body }: Request, encode: (completion: Completion) => Reply): Reply {
  const completion = provider.complete(caller, url.origin, chatOf(JSON.parse(body)));
  const fault = 'fault' in completion ? completion.fault : undefined;
  return fault === 'dropped' || fault === 'silence' ? fault : encode(completion);
}

/** A create that fails has made its batch all the same, unless it was throttled. */
function create(provider: Provider, { caller }: Request, make: () => unknown): Reply {
  const fault = provider.nextCall(caller);
  if (fault === '429') return { status: 429, body: { error: { message: 'Slow down.' } } };
  const batch = make();
  return fault === '500' ? { status: 500, body: '' } : fault ? 'dropped' : ok(batch);
}

/** A picture reads as the word that follows its header. */
function textOf(block: Block): string {
  if ('text' in block) return block.text;
  const base64 = 'source' in block ? block.source.data : block.image_url.url.replace(/.*,/, '');
  return `[${/[a-z]*$/.exec(atob(base64))?.[0]}]`;
}

function chatOf(body: ChatBody): Chat {
  const contentOf = (role: string): string | undefined => {
    const content = body.messages.find((m) => m.role === role)?.content;
    return Array.isArray(content) ? content.map(textOf).join('') : content;
  };
  const schema = body.response_format?.json_schema.schema ?? body.output_config?.format.schema;
  return {
    model: body.model,
    system: body.system ?? contentOf('system'),
    prompt: contentOf('user') ?? '',
    temperature: body.temperature,
    maxTokens: body.max_completion_tokens ?? body.max_tokens ?? 0,
    fields: schema && Object.keys(schema.properties),
  };
}

function openAiReply(completion: Completion): { status: number; body: unknown } {
  if ('status' in completion) return { status: completion.status, body: { error: completion } };
  const { text, isCutOff, inputTokens, outputTokens } = completion;
  const choice = { message: { role: 'assistant', content: text }, finish_reason: isCutOff ? 'length' : 'stop' };
  return {
    status: 200,
    body: { choices: [choice], usage: { prompt_tokens: inputTokens, completion_tokens: outputTokens } },
  };
}

function anthropicReply(completion: Completion): { status: number; body: unknown } {
  if ('status' in completion) {
    const type = completion.status === 402 ? 'billing_error' : completion.code;
    return { status: completion.status, body: { type: 'error', error: { type, message: completion.message } } };
  }
  const { text, isCutOff, inputTokens, outputTokens } = completion;
  return {
    status: 200,
    body: {
      type: 'message',
      role: 'assistant',
      content: [{ type: 'text', text }],
      stop_reason: isCutOff ? 'max_tokens' : 'end_turn',
      usage: { input_tokens: inputTokens, output_tokens: outputTokens },
    },
  };
}

function countFailed(results: Batch['results']): number {
  return results.filter(({ completion }) => 'status' in completion).length;
}

function openAiBatch({ id, file, createdAt, rows, results, ended }: Batch): object {
  const failed = countFailed(results);
  return {
    id,
    input_file_id: file,
    created_at: Math.floor(createdAt / 1000),
    status: ended ?? 'in_progress',
    request_counts: { total: rows, completed: results.length - failed, failed },
    output_file_id: ended && results.length > 0 ? `results_${id}` : null,
  };
}

function anthropicBatch({ id, createdAt, rows, results, ended }: Batch): object {
  const errored = countFailed(results);
  const counts = { processing: 0, succeeded: results.length - errored, errored, canceled: 0, expired: 0 };
  counts[ended === 'cancelled' ? 'canceled' : ended ? 'expired' : 'processing'] = rows - results.length;
  return {
    id,
    created_at: new Date(createdAt).toISOString(),
    processing_status: ended ? 'ended' : 'in_progress',
    request_counts: counts,
  };
}
