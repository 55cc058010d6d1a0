import { z } from 'zod';
import { nativeGemini, readEmbedContent, readGenerateContent } from '../dialects/gemini.ts';
import { checked, type HttpReply, type IncomingRequest, parseJson, Refusal } from '../provider/dialect.ts';
import {
  type BatchQueue,
  type BatchResult,
  checkRows,
  found,
  type Operation,
  pageOf,
  parseJsonLines,
  type QueuedBatch,
  toJsonLines,
  validated,
} from './queue.ts';

const MAX_OPEN_BATCHES = 100;
const MAX_FILE_ID_LENGTH = 40;

const createRequest = z.strictObject({
  batch: z.strictObject({
    displayName: z.string().optional(),
    inputConfig: z.union(
      [z.strictObject({ fileName: z.string() }), z.strictObject({ file_name: z.string() })],
      'the simulator takes a file, not inline requests',
    ),
  }),
});
const inputLine = z.strictObject({ key: z.string(), request: z.record(z.string(), z.unknown()) });

const STATES = {
  running: 'RUNNING',
  cancelling: 'RUNNING',
  completed: 'SUCCEEDED',
  failed: 'FAILED',
  cancelled: 'CANCELLED',
  expired: 'EXPIRED',
};
/** Inside a result file, an error's code is gRPC's and not HTTP's. */
const GRPC_CODES: Record<number, number> = { 400: 3, 404: 5, 429: 8, 500: 13, 503: 14 };

interface Entry {
  batch: QueuedBatch;
  model: string;
  displayName?: string;
  responsesFile?: string;
}

function resultLine({ id, reply }: BatchResult): unknown {
  if (reply?.status === 200) return { key: id, response: reply.body };
  const { message, details } = Object(reply?.body).error ?? {};
  return { key: id, error: { code: GRPC_CODES[reply?.status ?? 500] ?? 2, message, details } };
}

/** Gemini's own Files and Batch APIs. Only a batch that succeeds has results. */
export function geminiBatchApi(queue: BatchQueue): Operation[] {
  const { totals } = queue.provider.meter;
  const uploads = new Map<string, Buffer[]>();
  const files = new Map<string, string>();
  const batches = new Map<string, Entry>();
  let uploadsStarted = 0;

  function upload({ headers, query, body }: IncomingRequest): HttpReply {
    const command = String(headers['x-goog-upload-command']);
    if (command === 'start') {
      const id = `upload${++uploadsStarted}`;
      uploads.set(id, []);
      const url = `http://${headers.host}/upload/v1beta/files?upload_id=${id}`;
      return { status: 200, headers: { 'x-goog-upload-url': url, 'x-goog-upload-status': 'active' } };
    }
    const id = new URLSearchParams(query).get('upload_id') ?? '';
    const pieces = found(uploads, id);
    if (Number(headers['x-goog-upload-offset']) !== pieces.reduce((sum, piece) => sum + piece.length, 0)) {
      throw new Refusal('bad_request', 'The upload offset does not match the bytes received so far.');
    }
    pieces.push(body);
    if (!command.includes('finalize')) return { status: 200, headers: { 'x-goog-upload-status': 'active' } };
    uploads.delete(id);
    files.set(`files/${id}`, Buffer.concat(pieces).toString());
    totals.files++;
    return {
      status: 200,
      headers: { 'x-goog-upload-status': 'final' },
      body: { file: { name: `files/${id}`, state: 'ACTIVE' } },
    };
  }

  function describe(name: string): unknown {
    const { batch, model, displayName, responsesFile } = found(batches, name);
    const output = responsesFile && { responsesFile };
    return {
      name,
      metadata: {
        name,
        model: `models/${model}`,
        displayName,
        state: `BATCH_STATE_${STATES[batch.state]}`,
        createTime: new Date(batch.createdAt).toISOString(),
        batchStats: { requestCount: String(batch.size), successfulRequestCount: String(queue.answeredSoFar(batch)) },
        output,
      },
      done: batch.endedAt !== undefined,
      response: output,
      error: batch.state === 'failed' ? { code: 3, message: batch.problem?.message } : undefined,
    };
  }

  function create(request: IncomingRequest, model: string, method: string): Promise<HttpReply> {
    const { displayName, inputConfig } = checked(createRequest, parseJson(request.body)).batch;
    const text = found(files, 'fileName' in inputConfig ? inputConfig.fileName : inputConfig.file_name);
    const input = validated(() => {
      const lines = parseJsonLines(text).map((line) => checked(inputLine, line));
      const rows = lines.map((line) => ({ id: line.key, body: line.request }));
      checkRows(rows, 1, Number.MAX_SAFE_INTEGER);
      return rows;
    });
    const open = [...batches.values()].filter(({ batch }) => batch.endedAt === undefined);
    if (open.length >= MAX_OPEN_BATCHES || !queue.hasRoomFor(input.rows)) throw new Refusal('throttled');

    let entry: Entry;
    const publish = (results: BatchResult[], ending: string): void => {
      if (ending !== 'completed') return;
      // As at Google, its id is too long to be deleted, so it does not count as a file left behind.
      entry.responsesFile = `files/batch-${String(entry.batch.number).padStart(36, '0')}`;
      files.set(entry.responsesFile, toJsonLines(results.map(resultLine)));
    };
    const read = method === 'batchGenerateContent' ? readGenerateContent : readEmbedContent;
    const dialect = { ...nativeGemini, read: (body: unknown) => read(body, model) };
    return queue.create({ ...input, dialect, keepsPartialResults: false, publish }, (batch) => {
      entry = { batch, model, displayName };
      batches.set(`batches/${batch.number}`, entry);
      return describe(`batches/${batch.number}`);
    });
  }

  function list({ query }: IncomingRequest): HttpReply {
    const parameters = new URLSearchParams(query);
    const { ids, hasMore } = pageOf(
      batches.keys(),
      parameters.get('pageToken'),
      Number(parameters.get('pageSize') ?? 50),
    );
    // Google leaves an empty list out.
    const operations = ids.length > 0 ? ids.map(describe) : undefined;
    return { status: 200, body: { operations, nextPageToken: hasMore ? ids.at(-1) : undefined } };
  }

  function cancel(_: IncomingRequest, name: string): HttpReply {
    found(batches, name).batch.cancel();
    return { status: 200, body: {} };
  }

  function remove(_: IncomingRequest, name: string): HttpReply {
    if (name.length > 'files/'.length + MAX_FILE_ID_LENGTH) {
      throw new Refusal('bad_request', `File ID cannot be more than ${MAX_FILE_ID_LENGTH} characters.`);
    }
    if (!files.delete(name)) {
      const message = `You do not have permission to access the File ${name} or it may not exist.`;
      return { status: 403, body: { error: { code: 403, message, status: 'PERMISSION_DENIED' } } };
    }
    totals.files--;
    return { status: 200, body: {} };
  }

  const handlers: [RegExp, Operation['handle']][] = [
    [/^POST \/upload\/v1beta\/files$/, upload],
    [
      /^GET (?:\/download)?\/v1beta\/(files\/[\w-]+):download$/,
      (_, name) => ({ status: 200, body: found(files, name) }),
    ],
    [/^DELETE \/v1beta\/(files\/[\w-]+)$/, remove],
    [/^POST \/v1beta\/models\/([^/:]+):(batchGenerateContent|asyncBatchEmbedContent)$/, create],
    [/^GET \/v1beta\/batches$/, list],
    [/^GET \/v1beta\/(batches\/\w+)$/, (_, name) => ({ status: 200, body: describe(name) })],
    [/^POST \/v1beta\/(batches\/\w+):cancel$/, cancel],
  ];
  return handlers.map(([route, handle]) => ({ route, handle, dialect: () => nativeGemini }));
}
