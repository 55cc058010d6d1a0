/** One provider's Batch API. Its methods throw `BatchApiError`. */
export interface BatchApi {
  readonly limits: { minRows: number; maxRows: number; maxBytes: number };
  /** Whether a batch carries the name that it was created with. If not, `find` goes by time and size. */
  readonly keepsNames: boolean;
  /** One row of a batch as JSON, given the body that would be sent for it in sync mode. */
  line(id: string, body: object): string;
  /** Stores the lines and returns the file's id. Absent where the create itself carries them. */
  upload?(name: string, lines: string[]): Promise<string>;
  /** Returns the batch's id. It is never sent twice, since most providers would make a second batch. */
  create(batch: NewBatch, lines: string[]): Promise<string>;
  /** The ids of the batches that an unanswered create may have made, likeliest first. */
  find(batch: NewBatch): Promise<string[]>;
  status(id: string): Promise<BatchStatus>;
  /** In any order. Rows that the provider did not reach may be left out. */
  results(file: string): AsyncIterable<RowReply>;
  cancel(id: string): Promise<void>;
  /** Deletes an input or a result file. */
  remove(file: string): Promise<void>;
}

/** What is known of a batch before the provider has given it an id. */
export interface NewBatch {
  name: string;
  rows: number;
  file?: string;
  createdAt: number;
  /** When rowcall stops waiting for the reply to the create. */
  answerBy: number;
}

export interface BatchStatus {
  /** `validating` may still turn into `queue_full`. `ended` covers expired and cancelled batches too. */
  state: 'validating' | 'running' | 'ended' | 'queue_full' | 'failed';
  /** Rows that have succeeded so far, where the provider tells. */
  answered: number;
  resultFiles: string[];
  /** Why the batch failed. */
  problem?: string;
}

/** A row's result, in the form of the reply that sync mode would have got. */
export interface RowReply {
  id: string;
  /** Absent if the batch expired or was cancelled before it reached this row. */
  status?: number;
  body?: unknown;
  /** Its line was not valid UTF-8. */
  isDamaged?: boolean;
}

/** The status for a line that reports an error. Whatever else the line holds, it must not pass for a success. */
export function errorStatus(stated: unknown, otherwise: number): number {
  return Number(stated) >= 400 && Number(stated) < 600 ? Number(stated) : otherwise;
}

/** How far this machine's clock may be from the provider's. */
export const CLOCK_SKEW_MS = 5 * 60_000;

/** How long it takes to send this much at 200 KB a second, the slowest connection that is allowed for. */
export function sendingMs(bytes: number): number {
  return Math.ceil(bytes / 200);
}

/** Joins the lines as bytes. As one string, a single character beyond Latin-1 would double the batch's memory. */
export function joinLines(lines: string[], [start, between, end] = ['', '\n', '\n']): Buffer {
  const pieces = [start, ...lines.flatMap((line, index) => (index > 0 ? [between, line] : [line])), end];
  const bytes = Buffer.alloc(pieces.reduce((sum, piece) => sum + Buffer.byteLength(piece), 0));
  let written = 0;
  for (const piece of pieces) written += bytes.write(piece, written);
  return bytes;
}
