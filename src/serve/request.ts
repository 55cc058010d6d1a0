import { timingSafeEqual } from 'node:crypto';
import type { IncomingMessage, OutgoingHttpHeaders } from 'node:http';
import { promisify } from 'node:util';
import { gunzip, inflate } from 'node:zlib';
import { codeOf } from '../errors.ts';
import { digest } from '../hash.ts';

/** The limit holds both before and after decompression. */
const MAX_BODY_BYTES = 10 * 2 ** 20;

/** Snowflake compresses with either. */
const DECODERS = new Map([
  ['gzip', promisify(gunzip)],
  ['deflate', promisify(inflate)],
]);

/** A request that is turned away before any row is read. */
export class Refusal extends Error {
  override readonly name = 'Refusal';

  constructor(
    readonly status: number,
    message: string,
    readonly headers: OutgoingHttpHeaders = {},
  ) {
    super(message);
  }
}

export function checkCaller({ headers }: IncomingMessage, token: string | undefined): void {
  // Any page that is open in a browser can post to loopback, and would spend the user's money.
  if (headers.origin !== undefined) throw new Refusal(403, 'Requests from web pages are refused.');
  if (token === undefined) return;
  // Snowflake can add only headers that begin with sf-custom-.
  const offered = [headers.authorization?.match(/^Bearer +(.+)/i)?.[1], headers['sf-custom-token']];
  const hashed = (text: string): Buffer => Buffer.from(digest(text, 64));
  if (offered.some((text) => typeof text === 'string' && timingSafeEqual(hashed(text), hashed(token)))) return;
  throw new Refusal(401, 'Send the token as "Authorization: Bearer …" or as "sf-custom-token: …".', {
    'www-authenticate': 'Bearer',
  });
}

export async function readBody(request: IncomingMessage): Promise<Buffer> {
  const encoding = request.headers['content-encoding']?.toLowerCase() ?? 'identity';
  const decode = DECODERS.get(encoding);
  if (!decode && encoding !== 'identity') throw new Refusal(415, 'The body must be plain, gzip or deflate.');
  if (Number(request.headers['content-length']) > MAX_BODY_BYTES) throw tooLarge();

  const blocks: Buffer[] = [];
  let size = 0;
  // Destroying the request would close the socket before the refusal is sent.
  for await (const block of request.iterator({ destroyOnReturn: false })) {
    size += block.length;
    if (size > MAX_BODY_BYTES) throw tooLarge();
    blocks.push(block);
  }
  const body = Buffer.concat(blocks);
  if (!decode) return body;
  return decode(body, { maxOutputLength: MAX_BODY_BYTES }).catch((error) => {
    throw codeOf(error) === 'ERR_BUFFER_TOO_LARGE'
      ? tooLarge()
      : new Refusal(400, `The body is not valid ${encoding}.`);
  });
}

function tooLarge(): Refusal {
  return new Refusal(413, "The body is larger than 10 MiB. Lower the function's max_batching_rows or MAX_BATCH_ROWS.");
}
