import { metadataFolder } from '../output/layout.ts';
import type { Arrival } from '../steps/arrivals.ts';
import type { Versioned } from '../stores/documents.ts';
import { foldersOf, runIdFor } from './execution.ts';

/** Says which run took an arrival. */
export interface Trace extends Versioned {
  uri: string;
  run: string;
}

export function traceFile(bucket: string, job: string, id: string): string {
  return metadataFolder(foldersOf(bucket, job).out, 'uploads', `${id}.json`);
}

const LARGE_UPLOAD_BYTES = 1024 * 1024;

/** What S3 says of one version of an object. */
interface Head {
  VersionId?: string;
  ETag?: string;
  ContentLength?: number;
}

export function uploadOf(bucket: string, job: string, key: string, head: Head): Arrival {
  const kind = (head.ContentLength ?? 0) > LARGE_UPLOAD_BYTES ? 'large upload' : 'upload';
  return { id: runIdFor(job, key, head.VersionId ?? head.ETag ?? ''), kind, uri: `s3://${bucket}/${key}` };
}
