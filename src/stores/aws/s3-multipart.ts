import {
  AbortMultipartUploadCommand,
  type CompletedPart,
  CompleteMultipartUploadCommand,
  CreateMultipartUploadCommand,
  type S3Client,
  UploadPartCommand,
} from '@aws-sdk/client-s3';
import { withRetries } from './requests.ts';
import { locate } from './s3-client.ts';

/** S3 takes 10,000 parts, each of at least 5 MiB but for the last. */
const PART_BYTES = 8 * 1024 ** 2;

interface Upload {
  Metadata: Record<string, string>;
  conditions: { IfMatch?: string; IfNoneMatch?: string } | undefined;
  /** Sends the request that makes the object appear, and tells whether its conditions held. */
  commit(send: () => Promise<unknown>): Promise<boolean>;
}

/** Writes a stream as a multipart upload, with one part in memory at a time. */
export async function putInParts(
  client: S3Client,
  uri: string,
  body: AsyncIterable<Uint8Array>,
  { Metadata, conditions, commit }: Upload,
): Promise<boolean> {
  const retried = <T>(send: () => Promise<T>): Promise<T> => withRetries(`write ${uri}`, send);
  const object = { ...locate(uri), ChecksumAlgorithm: 'CRC32' } as const;
  const { UploadId } = await retried(() => client.send(new CreateMultipartUploadCommand({ ...object, Metadata })));
  const upload = { ...locate(uri), UploadId };
  let isWritten = false;
  try {
    const Parts: CompletedPart[] = [];
    for await (const Body of partsOf(body)) {
      const PartNumber = Parts.length + 1;
      const command = new UploadPartCommand({ ...object, UploadId, PartNumber, Body });
      const { ETag, ChecksumCRC32 } = await retried(() => client.send(command));
      Parts.push({ PartNumber, ETag, ChecksumCRC32 });
    }
    const command = new CompleteMultipartUploadCommand({ ...upload, ...conditions, MultipartUpload: { Parts } });
    isWritten = await commit(() => client.send(command));
    return isWritten;
  } finally {
    // S3 bills the parts until they are dropped. If this fails too, that is left to the bucket's lifecycle rule.
    if (!isWritten) await client.send(new AbortMultipartUploadCommand(upload)).catch(() => undefined);
  }
}

async function* partsOf(body: AsyncIterable<Uint8Array>): AsyncGenerator<Uint8Array> {
  const blocks: Uint8Array[] = [];
  let bytes = 0;
  for await (const block of body) {
    if (bytes >= PART_BYTES) {
      yield Buffer.concat(blocks.splice(0));
      bytes = 0;
    }
    blocks.push(block);
    bytes += block.length;
  }
  yield Buffer.concat(blocks);
}
