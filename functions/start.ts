import { HeadObjectCommand, type HeadObjectOutput } from '@aws-sdk/client-s3';
import { wasSubmitted } from '../src/aws/execution.ts';
import { admit } from '../src/aws/intake/admit.ts';
import { uploadOf } from '../src/aws/traces.ts';
import { isIgnored } from '../src/input/files/clutter.ts';
import { isNoDocument } from '../src/input/files/find.ts';
import { includesOf } from '../src/input/files/include.ts';
import { isSidecar } from '../src/input/files/sidecars.ts';
import { DynamoQuotaStore } from '../src/stores/aws/dynamodb-quota-store.ts';
import { httpStatusOf, withRetries } from '../src/stores/aws/requests.ts';
import { S3Store } from '../src/stores/aws/s3.ts';
import { createS3Client } from '../src/stores/aws/s3-client.ts';
import { findJob } from './shared/deployed-jobs.ts';
import { variable } from './shared/environment.ts';
import { cloudOf } from './shared/executions.ts';
import { log } from './shared/log.ts';

interface ObjectCreated {
  detail: { object: { key: string; 'version-id'?: string } };
}

/** Stands for the job of a file that is in no job's folder. No job can have this name. */
const NO_JOB = '_no-job';

const s3 = createS3Client();
const bucket = variable('ROWCALL_BUCKET');
const quota = new DynamoQuotaStore({ table: variable('ROWCALL_TABLE') });
const objects = new S3Store();
const cloud = cloudOf(variable('ROWCALL_STATE_MACHINE'), { bucket, objects, quota });

/** Gets each upload into one run, however often its event is delivered. */
export async function handler({ detail: { object } }: ObjectCreated): Promise<void> {
  for (const key of spellingsOf(object.key)) {
    const head = await headOf(key, object['version-id']);
    if (!head) continue;
    const names = key.split('/').slice(1);
    const job = (names.length > 1 && names[0]) || NO_JOB;
    if (wasSubmitted(key, head.Metadata) || (await isLeftOut(job, key, head))) return;
    const upload = uploadOf(bucket, job, key, head);
    const outcome = await admit(cloud, job, upload, head.LastModified?.getTime() ?? 0);
    if (outcome !== 'started') log('INFO', outcome, { job, upload: upload.id });
    return;
  }
  log('WARN', `The upload ${object.key} was gone before it could start a run.`, { job: NO_JOB });
}

/** Whether a run on the job's folder would pass over the file. */
async function isLeftOut(job: string, key: string, head: HeadObjectOutput): Promise<boolean> {
  const names = key.split('/').slice(1);
  if (isIgnored(names) && isNoDocument(names)) return true;
  const { format, include } = findJob(job)?.job.input ?? {};
  if (!(await includesOf(include))(names.slice(1))) return true;
  // Whether to ignore an upload. `.md` and `.yaml` files are ignored too, unless the job makes a row of each file.
  if (format === 'files') return false;
  if (isIgnored(names)) return true;

  const object = { uri: `s3://${bucket}/${key}`, size: head.ContentLength ?? 0, etag: head.ETag ?? '', modifiedAt: 0 };
  // If the file cannot be read just now, its run says why.
  if (!(await isSidecar(objects, object, include).catch(() => false))) return false;
  log('INFO', `The upload ${key} is left out, as describing an export.`, { job });
  return true;
}

/**
 * AWS does not say whether EventBridge encodes keys. LocalStack does, and S3's other notifications also write a space
 * as `+`. So each spelling is tried, and the one under which S3 has the event's version is the real key.
 */
function spellingsOf(key: string): Set<string> {
  try {
    return new Set([key, decodeURIComponent(key), decodeURIComponent(key.replaceAll('+', ' '))]);
  } catch {
    return new Set([key]);
  }
}

function headOf(Key: string, VersionId: string | undefined): Promise<HeadObjectOutput | undefined> {
  return withRetries(`look at s3://${bucket}/${Key}`, async () => {
    try {
      return await s3.send(new HeadObjectCommand({ Bucket: bucket, Key, VersionId }));
    } catch (error) {
      // 400 is for a version that belongs to another key, or a key that is too long while still encoded.
      if (httpStatusOf(error) === 404 || httpStatusOf(error) === 400) return undefined;
      throw error;
    }
  });
}
