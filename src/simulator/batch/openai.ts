import { z } from 'zod';
import { azure, readEmbeddings } from '../dialects/openai.ts';
import { readResponse } from '../dialects/responses.ts';
import { compatibleDialect } from '../dialects/routes.ts';
import { checked, type HttpReply, type IncomingRequest, parseJson, Refusal } from '../provider/dialect.ts';
import {
  type BatchQueue,
  type BatchResult,
  type BatchRow,
  checkRows,
  found,
  type Operation,
  pageOf,
  parseJsonLines,
  type QueuedBatch,
  toJsonLines,
  validated,
} from './queue.ts';

const MAX_FILE_BYTES = 200_000_000;
const MAX_EMBEDDING_INPUTS = 50_000;

const createRequest = z.strictObject({
  input_file_id: z.string(),
  endpoint: z.enum(['/v1/chat/completions', '/v1/responses', '/v1/embeddings']),
  completion_window: z.literal('24h'),
  metadata: z
    .record(z.string().max(64), z.string().max(512))
    .refine((pairs) => Object.keys(pairs).length <= 16, 'has more than 16 pairs')
    .nullish(),
  output_expires_after: z.unknown().optional(),
});
const inputLine = z.strictObject({
  custom_id: z.string().min(1),
  method: z.literal('POST'),
  url: z.string(),
  body: z.looseObject({ model: z.string() }),
});

type Entry = z.infer<typeof createRequest> & { batch: QueuedBatch; output_file_id?: string; error_file_id?: string };

function readRows(text: string, endpoint: string, maxRows: number): BatchRow[] {
  const lines = parseJsonLines(text).map((line) => checked(inputLine, line));
  if (lines.some(({ url }) => url !== endpoint)) {
    throw new Refusal('bad_request', "A request's url does not match the batch's endpoint.", { code: 'invalid_url' });
  }
  if (new Set(lines.map(({ body }) => body.model)).size > 1) {
    throw new Refusal('bad_request', 'A batch must use a single model.', { code: 'mismatched_model' });
  }
  if (endpoint === '/v1/embeddings' && lines.flatMap(({ body }) => body.input ?? []).length > MAX_EMBEDDING_INPUTS) {
    throw new Refusal('bad_request', `A batch takes at most ${MAX_EMBEDDING_INPUTS} embedding inputs.`);
  }
  const rows = lines.map(({ custom_id, body }) => ({ id: custom_id, body }));
  checkRows(rows, 1, maxRows);
  return rows;
}

function resultLine({ id, reply }: BatchResult, ending: string): unknown {
  const line = { id: `batch_req_${id}`, custom_id: id };
  if (reply) return { ...line, response: { status_code: reply.status, request_id: id, body: reply.body }, error: null };
  const message = `This request could not be executed before the batch ${ending === 'expired' ? 'expired' : 'was cancelled'}.`;
  return { ...line, response: null, error: { code: `batch_${ending}`, message } };
}

/** The Files and Batch APIs of OpenAI and Azure. */
export function openAiBatchApi(queue: BatchQueue): Operation[] {
  const { totals } = queue.provider.meter;
  const files = new Map<string, string>();
  const batches = new Map<string, Entry>();
  /** What Azure has yet to say of each file that it is importing. A look takes the import one step on. */
  const imports = new Map<string, string[]>();
  let filesMade = 0;

  function store(text: string): string {
    const id = `file-${++filesMade}`;
    files.set(id, text);
    totals.files++;
    return id;
  }

  function describeFile(id: string): HttpReply {
    const bytes = Buffer.byteLength(found(files, id));
    const status = imports.get(id)?.shift() ?? 'processed';
    if (status === 'processed') imports.delete(id);
    return { status: 200, body: { id, object: 'file', bytes, purpose: 'batch', status } };
  }

  async function upload(request: IncomingRequest): Promise<HttpReply> {
    const { body, headers } = request;
    const form = await new Response(body, { headers: { 'content-type': headers['content-type'] ?? '' } })
      .formData()
      .catch(() => undefined);
    const file = form?.get('file');
    if (!(file instanceof File) || form?.get('purpose') !== 'batch' || !file.name.endsWith('.jsonl')) {
      throw new Refusal('bad_request', "Send a multipart form with purpose 'batch' and a .jsonl file.");
    }
    if (file.size > MAX_FILE_BYTES) throw new Refusal('bad_request', 'The file is larger than 200 MB.');
    const id = store(Buffer.from(await file.arrayBuffer()).toString());
    if (compatibleDialect(request) === azure) imports.set(id, ['pending', 'running']);
    return describeFile(id);
  }

  function describe(id: string): unknown {
    const { batch, ...fields } = found(batches, id);
    const { state, problem } = batch;
    const errors = problem && [
      { code: problem.details.code ?? 'invalid_request', message: problem.message, line: null },
    ];
    return {
      id,
      object: 'batch',
      ...fields,
      status: state === 'running' ? (problem ? 'validating' : 'in_progress') : state,
      errors: state === 'failed' ? { object: 'list', data: errors } : null,
      created_at: Math.floor(batch.createdAt / 1000),
      request_counts: { total: batch.size, completed: queue.answeredSoFar(batch), failed: batch.failed },
    };
  }

  function create(request: IncomingRequest): Promise<HttpReply> {
    const fields = checked(createRequest, parseJson(request.body));
    const vendor = compatibleDialect(request);
    const text = found(files, fields.input_file_id);
    if (imports.has(fields.input_file_id)) throw new Refusal('bad_request', 'The file has not been imported yet.');
    const input = validated(() => readRows(text, fields.endpoint, vendor === azure ? 100_000 : 50_000));
    if (!queue.hasRoomFor(input.rows)) {
      const [limit, code] =
        fields.endpoint === '/v1/embeddings' && vendor !== azure
          ? ['request', 'request_limit_exceeded']
          : ['token', 'token_limit_exceeded'];
      const message = `Enqueued ${limit} limit reached. Please try again once some batches have been completed.`;
      input.problem = new Refusal('bad_request', message, { code });
      input.rows = [];
      // Some of Azure's regions say so at once.
      if (vendor === azure) throw input.problem;
    }

    let entry: Entry;
    const publish = (results: BatchResult[], ending: string): void => {
      const fileOf = (succeeded: boolean): string =>
        toJsonLines(
          results
            .filter(({ reply }) => (reply?.status === 200) === succeeded)
            .map((result) => resultLine(result, ending)),
        );
      const [output, errors] = [fileOf(true), fileOf(false)];
      if (output) entry.output_file_id = store(output);
      if (errors || (output && vendor === azure)) entry.error_file_id = store(errors);
    };
    const readers = {
      '/v1/chat/completions': vendor.read,
      '/v1/responses': readResponse,
      '/v1/embeddings': readEmbeddings,
    };
    const dialect = { ...vendor, read: readers[fields.endpoint] };
    return queue.create({ ...input, dialect, keepsPartialResults: true, publish }, (batch) => {
      entry = { ...fields, batch };
      batches.set(`batch_${batch.number}`, entry);
      return describe(`batch_${batch.number}`);
    });
  }

  function list({ query }: IncomingRequest): HttpReply {
    const parameters = new URLSearchParams(query);
    const limit = checked(z.number().int().min(1).max(100), Number(parameters.get('limit') ?? 20));
    const { ids, hasMore } = pageOf(batches.keys(), parameters.get('after'), limit);
    const body = { object: 'list', data: ids.map(describe), first_id: ids[0], last_id: ids.at(-1), has_more: hasMore };
    return { status: 200, body };
  }

  function cancel(_: IncomingRequest, id: string): HttpReply {
    const { batch } = found(batches, id);
    if (batch.endedAt !== undefined)
      throw new Refusal('bad_request', `Cannot cancel a batch with status '${batch.state}'.`);
    batch.cancel();
    return { status: 200, body: describe(id) };
  }

  function remove(_: IncomingRequest, id: string): HttpReply {
    found(files, id);
    files.delete(id);
    totals.files--;
    return { status: 200, body: { id, object: 'file', deleted: true } };
  }

  const handlers: [RegExp, Operation['handle']][] = [
    [/^POST .*\/v1\/files$/, upload],
    [/^GET .*\/v1\/files\/(file-\w+)\/content$/, (_, id) => ({ status: 200, body: found(files, id) })],
    [/^GET .*\/v1\/files\/(file-\w+)$/, (_, id) => describeFile(id)],
    [/^DELETE .*\/v1\/files\/(file-\w+)$/, remove],
    [/^POST .*\/v1\/batches$/, create],
    [/^GET .*\/v1\/batches$/, list],
    [/^GET .*\/v1\/batches\/(\w+)$/, (_, id) => ({ status: 200, body: describe(id) })],
    [/^POST .*\/v1\/batches\/(\w+)\/cancel$/, cancel],
  ];
  return handlers.map(([route, handle]) => ({ route, handle, dialect: compatibleDialect }));
}
