import { fromNative, toNative } from '../../tasks/model/providers/gemini-format.ts';
import { type BatchApi, type BatchStatus, errorStatus, joinLines } from './api.ts';
import type { BatchClient } from './client.ts';

interface Operation {
  name: string;
  metadata?: {
    displayName?: string;
    state?: string;
    batchStats?: { successfulRequestCount?: string };
    output?: { responsesFile?: string };
  };
  response?: { responsesFile?: string };
  error?: { message?: string };
}

interface ResultLine {
  key: string;
  response?: object;
  error?: { code?: number };
}

/** Gemini gives its result files longer ids than it takes in a request to delete one. They expire by themselves. */
const MAX_FILE_ID_LENGTH = 40;

const STATES = new Map<string | undefined, BatchStatus['state']>([
  ['SUCCEEDED', 'ended'],
  ['CANCELLED', 'ended'],
  ['EXPIRED', 'ended'],
  ['FAILED', 'failed'],
]);
/** A row's error has a gRPC code. Those that are not here are worth another try. */
const STATUSES = new Map<number | undefined, number>([
  [3, 400],
  [5, 404],
  [7, 403],
  [8, 429],
  [9, 400],
  [11, 400],
  [16, 401],
]);

export function statusOfCode(code: number | undefined): number {
  return errorStatus(code, STATUSES.get(code) ?? 500);
}

/** The native API lies beside the OpenAI-compatible one, and takes any bearer token for an OAuth one. */
export function toNativeGemini(base: URL, headers: Record<string, string>): void {
  base.pathname = base.pathname.replace(/\/v1(beta)?(\/openai)?$/, '');
  if (headers.authorization) headers['x-goog-api-key'] = headers.authorization.slice('Bearer '.length);
  delete headers.authorization;
}

/** Gemini's native Batch API, since the compatible one has no files. */
export function geminiBatches(client: BatchClient, model: string, embeds: boolean): BatchApi {
  return {
    // A file may hold 2 GB, but a batch is built in memory, and one that expires returns nothing.
    limits: { minRows: 1, maxRows: 100_000, maxBytes: 200_000_000 },
    keepsNames: true,
    line: (key, body) => JSON.stringify({ key, request: toNative(body) }),

    async upload(name, lines) {
      const path = '/upload/v1beta/files';
      const body = joinLines(lines);
      const started = await client.command({
        method: 'POST',
        path,
        headers: {
          'x-goog-upload-protocol': 'resumable',
          'x-goog-upload-command': 'start',
          'x-goog-upload-header-content-length': String(body.length),
          'x-goog-upload-header-content-type': 'application/jsonl',
        },
        body: JSON.stringify({ file: { displayName: name } }),
      });
      // Only the query of the upload's address is used, so that a reply cannot say where the key is sent.
      const query = Object.fromEntries(new URLSearchParams(String(started['x-goog-upload-url']).split('?')[1]));
      const headers = { 'x-goog-upload-command': 'upload, finalize', 'x-goog-upload-offset': '0' };
      return (await client.json<{ file: { name: string } }>({ method: 'POST', path, query, headers, body })).file.name;
    },

    async create({ name, file, answerBy }) {
      const path = `/v1beta/models/${model.replace(/^models\//, '')}:${embeds ? 'asyncBatchEmbedContent' : 'batchGenerateContent'}`;
      const body = JSON.stringify({ batch: { displayName: name, inputConfig: { fileName: file } } });
      return (await client.json<Operation>({ method: 'POST', path, body, deadline: answerBy })).name;
    },

    // The list has no promised order, so it is read to its end.
    async find({ name }) {
      for (let pageToken: string | undefined; ; ) {
        const query = { pageSize: '100', pageToken };
        const page = await client.json<{ operations?: Operation[]; nextPageToken?: string }>({
          method: 'GET',
          path: '/v1beta/batches',
          query,
        });
        const ids = (page.operations ?? [])
          .filter(({ metadata }) => metadata?.displayName === name)
          .map((batch) => batch.name);
        if (ids.length > 0 || !page.nextPageToken) return ids;
        pageToken = page.nextPageToken;
      }
    },

    async status(id) {
      const { metadata, response, error } = await client.json<Operation>({ method: 'GET', path: `/v1beta/${id}` });
      const file = metadata?.output?.responsesFile ?? response?.responsesFile;
      return {
        state: STATES.get(metadata?.state?.replace(/^(BATCH|JOB)_STATE_/, '')) ?? 'running',
        answered: Number(metadata?.batchStats?.successfulRequestCount ?? 0),
        resultFiles: file ? [file] : [],
        problem: error?.message,
      };
    },

    async *results(file) {
      const lines = client.jsonLines<ResultLine>({
        method: 'GET',
        path: `/download/v1beta/${file}:download`,
        query: { alt: 'media' },
      });
      for await (const { value, isDamaged } of lines) {
        const { key: id, response, error } = value;
        if (response && !error) yield { id, status: 200, body: fromNative(response), isDamaged };
        else yield { id, status: statusOfCode(error?.code), body: { error } };
      }
    },

    async cancel(id) {
      await client.command({ method: 'POST', path: `/v1beta/${id}:cancel`, body: '{}' });
    },

    async remove(file) {
      if (file.length > 'files/'.length + MAX_FILE_ID_LENGTH) return;
      await client.command({ method: 'DELETE', path: `/v1beta/${file}` });
    },
  };
}
