import { HeadObjectCommand } from '@aws-sdk/client-s3';
import { InvalidInputError } from '../errors.ts';
import { withRetries } from '../stores/aws/requests.ts';
import { createS3Client } from '../stores/aws/s3-client.ts';
import { readDocument } from '../stores/documents.ts';
import type { ObjectStore } from '../stores/object-store.ts';
import { isS3 } from '../stores/uri.ts';
import { type Deployment, FOLDERS } from './deployment.ts';
import { runIdFor, wasSubmitted } from './execution.ts';
import type { Executions } from './executions.ts';
import { type Trace, traceFile, uploadOf } from './traces.ts';

/** The run that took an upload, which is named by its `s3://` URI or its id. Undefined if `name` is no upload's id. */
export async function runOfUpload(
  { objects, executions }: { objects: ObjectStore; executions: Executions },
  { bucket, jobs }: Deployment,
  name: string,
): Promise<string | undefined> {
  const runOf = async (job: string, id: string): Promise<string | undefined> =>
    (await readDocument<Trace>(objects, traceFile(bucket, job, id)))?.run;
  if (!isS3(name)) {
    const stem = /^([\w-]+-)[0-9a-f]{16}$/.exec(name)?.[1];
    const job = jobs.find((candidate) => runIdFor(candidate).slice(0, -16) === stem);
    return job && runOf(job, name);
  }

  const folder = `s3://${bucket}/${FOLDERS.input}/`;
  const [job = '', ...rest] = name.slice(folder.length).split('/');
  if (!name.startsWith(folder) || rest.length === 0 || !(await objects.stat(name))) {
    throw new InvalidInputError(`${name} is no upload. Name a file that lies below ${folder}<job>/.`);
  }
  const Key = name.slice(`s3://${bucket}/`.length);
  const command = new HeadObjectCommand({ Bucket: bucket, Key });
  const head = await withRetries(`look up ${name}`, () => createS3Client().send(command));
  if (wasSubmitted(Key, head.Metadata)) {
    throw new InvalidInputError(`${name} was uploaded by rowcall aws submit. Give the run's id that it printed.`);
  }
  const { id } = uploadOf(bucket, job, Key, head);
  const run = await runOf(job, id);
  if (run) return run;
  // rowcall 0.1.0 wrote no traces, and gave each upload a run under the upload's id.
  if (await executions.has(id)) return id;
  throw new InvalidInputError(
    `No run has taken ${name}. If its job is busy, it is waiting to be gathered with other uploads, so ask again shortly. ` +
      'Hidden files, markers such as _SUCCESS, and files that input.include leaves out never get a run.',
  );
}
