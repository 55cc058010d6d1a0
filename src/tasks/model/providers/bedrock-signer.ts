import { createHash, createHmac, type Hash, type Hmac } from 'node:crypto';
import { defaultProvider } from '@aws-sdk/credential-provider-node';
import { SignatureV4 } from '@smithy/signature-v4';
import type { HttpRequest } from '../../../net/transport.ts';

/** Signs with the AWS SDK's usual credentials, for the region in the host's name or else the given one. */
export function createSigner(defaultRegion = 'us-east-1'): (request: HttpRequest) => Promise<Record<string, string>> {
  const signer = new SignatureV4({
    service: 'bedrock',
    region: defaultRegion,
    credentials: defaultProvider(),
    sha256: Sha256,
  });
  return async ({ origin, path, method, headers, body }) => {
    const { protocol, host, hostname, pathname, searchParams } = new URL(origin + path);
    const query = Object.fromEntries(searchParams);
    const signingRegion = /\.([a-z]+(?:-[a-z]+)+-\d)\./.exec(hostname)?.[1];
    const request = { protocol, hostname, path: pathname, query, method, headers: { ...headers, host }, body };
    return (await signer.sign(request, { signingRegion })).headers;
  };
}

class Sha256 {
  private readonly hash: Hash | Hmac;

  constructor(secret?: string | ArrayBuffer | ArrayBufferView) {
    this.hash = secret ? createHmac('sha256', secret as string | Uint8Array) : createHash('sha256');
  }

  update(data: string | ArrayBuffer | ArrayBufferView): void {
    this.hash.update(data as string | Uint8Array);
  }

  async digest(): Promise<Uint8Array> {
    return this.hash.digest();
  }
}
