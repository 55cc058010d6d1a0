import { messageOf } from '../../../errors.ts';
import { ByteLimit } from '../../../media/byte-limit.ts';
import { BadFileError } from '../../../media/formats.ts';
import type { HttpRequest } from '../../../net/transport.ts';
import { failed } from '../../outcomes.ts';
import type { Outcome } from '../../task.ts';
import { type Attachment, STAND_IN } from './attachment.ts';

const MAX_BYTES_BEING_SENT = 32e6;

/** At most this many bytes, once the files are in it. */
export function sizeWithFiles(json: string, attachments: Attachment[]): number {
  return attachments.reduce((sum, { part }) => sum + part.bytes, Buffer.byteLength(json));
}

/** A request's JSON, with each file's base64 in place of its stand-in. Throws `BadFileError` if a file has changed. */
export async function withFiles(json: string, attachments: Attachment[]): Promise<Buffer> {
  const byStandIn = new Map(attachments.map((attachment) => [attachment.standIn, attachment]));
  const pieces = json.split(STAND_IN).map((text) => byStandIn.get(text) ?? text);
  const sizes = pieces.map((piece) => (typeof piece === 'string' ? Buffer.byteLength(piece) : piece.part.bytes));
  const body = Buffer.allocUnsafe(sizes.reduce((sum, size) => sum + size, 0));
  let written = 0;
  for (const piece of pieces) written += body.write(typeof piece === 'string' ? piece : await piece.base64(), written);
  return body.subarray(0, written);
}

/**
 * Holds a request's files in memory only while they are being written to the socket. A model takes seconds to answer,
 * so the calls in flight may be many times those that fit in memory.
 */
export class Uploads {
  readonly #limit = new ByteLimit(MAX_BYTES_BEING_SENT);

  /** Waits for room, and reads the files. If one cannot be read, nothing has been sent, and the outcome says so. */
  async open({ body }: HttpRequest, attachments: Attachment[]): Promise<Upload | Outcome> {
    const json = String(body);
    const release = await this.#limit.take(sizeWithFiles(json, attachments));
    const read = (): Promise<Buffer> => withFiles(json, attachments);
    try {
      return new Upload(await read(), read, release);
    } catch (error) {
      release();
      if (error instanceof BadFileError) return failed('bad_row', error.message);
      return { outcome: 'transient', cause: 'unreachable', message: messageOf(error) };
    }
  }
}

/** A request's body, which lets go of its bytes once they are sent. */
class Upload implements AsyncIterable<Buffer> {
  constructor(
    /** There until it has been sent. */
    public bytes: Buffer | undefined,
    private readonly readAgain: () => Promise<Buffer>,
    private readonly release: () => void,
  ) {}

  asBodyOf(request: HttpRequest): HttpRequest {
    return { ...request, headers: { ...request.headers, 'content-length': String(this.bytes?.length) }, body: this };
  }

  async *[Symbol.asyncIterator](): AsyncIterator<Buffer> {
    // A redirect asks for the body a second time.
    yield this.bytes ?? (await this.readAgain());
    this.close();
  }

  close(): void {
    this.bytes = undefined;
    this.release();
  }
}
