import { Readable } from 'node:stream';
import { HeadObjectCommand, type S3Client } from '@aws-sdk/client-s3';
import { Upload } from '@aws-sdk/lib-storage';
import pMap from 'p-map';
import { InvalidInputError, ObjectChangedError } from '../errors.ts';
import { explain, httpStatusOf } from '../stores/aws/requests.ts';
import { createS3Client, locate } from '../stores/aws/s3-client.ts';
import type { ObjectInfo, ObjectStore } from '../stores/object-store.ts';
import { submitMark } from './execution.ts';
import type { UploadPlan } from './plan-uploads.ts';

/** As in the AWS CLI, so that the same bytes have the same ETag whichever of the two uploads them. */
const PART_BYTES = 8 * 1024 * 1024;
const MAX_PARTS = 10_000;
const FILES_AT_ONCE = 4;
const FINGERPRINT = 'rowcall-sha256';

/** Uploads the files that S3 does not hold already, and reports the bytes that are done as it goes. */
export async function upload(
  objects: ObjectStore,
  { files, logFolders }: UploadPlan,
  onProgress: (bytes: number) => void,
): Promise<void> {
  // Only the SDK's own retries reach the parts of an upload.
  const client = createS3Client({ maxAttempts: 8 });
  let done = 0;
  const uploadOne = async ([uri, file]: [string, ObjectInfo]): Promise<void> => {
    let counted = 0;
    const count = (bytes: number): void => {
      done += bytes - counted;
      counted = bytes;
      onProgress(done);
    };
    try {
      await uploadFile(client, objects, file, uri, count);
    } catch (error) {
      if (error instanceof ObjectChangedError)
        throw new InvalidInputError(`${error.message} Submit it when it is complete.`);
      throw explain(`upload ${file.uri} to ${uri}`, error);
    }
    count(file.size);
  };
  await pMap(files, uploadOne, { concurrency: FILES_AT_ONCE });

  // Commits left by an earlier table of the same name would be read as this one's.
  for (const folder of logFolders) {
    const stale: string[] = [];
    for await (const { uri } of objects.list(folder)) if (!files.has(uri)) stale.push(uri);
    await objects.remove(stale);
  }
}

async function uploadFile(
  client: S3Client,
  objects: ObjectStore,
  file: ObjectInfo,
  uri: string,
  onProgress: (bytes: number) => void,
): Promise<void> {
  const target = locate(uri);
  const [fingerprint, present] = await Promise.all([
    objects.fingerprint(file),
    client.send(new HeadObjectCommand(target)).catch((error: unknown) => {
      if (httpStatusOf(error) !== 404) throw error;
    }),
  ]);
  if (present?.Metadata?.[FINGERPRINT] === fingerprint) return;

  const transfer = new Upload({
    client,
    partSize: Math.max(PART_BYTES, Math.ceil(file.size / MAX_PARTS)),
    params: {
      ...target,
      Body: Readable.from(objects.read(file)),
      Metadata: { ...submitMark(target.Key), [FINGERPRINT]: fingerprint },
    },
  });
  await transfer.on('httpUploadProgress', ({ loaded = 0 }) => onProgress(loaded)).done();
}
