import { S3Client, type S3ClientConfig } from '@aws-sdk/client-s3';
import { clientSettings } from './client.ts';

/** For each bucket. A worker uses one bucket, and a split two. */
const SOCKETS = 24;

export function createS3Client(overrides: S3ClientConfig = {}): S3Client {
  return new S3Client({
    ...clientSettings(SOCKETS),
    // An emulator has no host name for each bucket.
    forcePathStyle: Boolean(overrides.endpoint || process.env.AWS_ENDPOINT_URL_S3 || process.env.AWS_ENDPOINT_URL),
    followRegionRedirects: true,
    // With this header the SDK opens a socket of its own for every large put, outside the limit.
    expectContinueHeader: false,
    // Reads are ranges, which carry no checksum.
    responseChecksumValidation: 'WHEN_REQUIRED',
    ...overrides,
  });
}

export function locate(uri: string): { Bucket: string; Key: string } {
  const [bucket = '', ...key] = uri.slice('s3://'.length).split('/');
  return { Bucket: bucket, Key: key.join('/') };
}
