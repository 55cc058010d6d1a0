import { dirname, join, resolve } from 'node:path';

export function isS3(uri: string): boolean {
  return uri.startsWith('s3://');
}

/** An absolute path or an `s3://` URI, without a slash at its end. */
export function toUri(location: string): string {
  return isS3(location) ? location.replace(/\/+$/, '') : resolve(location);
}

export function joinUri(folder: string, ...names: string[]): string {
  return isS3(folder) ? [folder.replace(/\/$/, ''), ...names].join('/') : join(folder, ...names);
}

export function nameOf(uri: string): string {
  return uri.split(isS3(uri) || process.platform !== 'win32' ? '/' : /[\\/]/).at(-1) ?? uri;
}

/** Whether `uri` lies beneath `folder`, at any depth. */
export function isInside(folder: string, uri: string): boolean {
  return uri.startsWith(joinUri(folder, '_').slice(0, -1));
}

/** The folder that holds a file or a folder. That of a bucket, or of the root, is itself. */
export function parentOf(uri: string): string {
  return isS3(uri) ? uri.replace(/^(s3:\/\/.+)\/[^/]*$/s, '$1') : dirname(uri);
}
