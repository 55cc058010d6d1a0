import { FileStore } from '../../src/stores/local/files.ts';

/** The file store, with `s3://` objects kept in a folder: enough for Bedrock's batch files without starting S3. */
export function withBucketIn(folder, files = new FileStore()) {
  const toPath = (uri) => uri.replace('s3://', `${folder}/`);
  const toUri = (info) => info && { ...info, uri: info.uri.replace(`${folder}/`, 's3://') };
  const local = (info) => ({ ...info, uri: toPath(info.uri) });
  return {
    stat: async (uri) => toUri(await files.stat(toPath(uri))),
    async *list(uri) {
      for await (const info of files.list(toPath(uri))) yield toUri(info);
    },
    get: (uri) => files.get(toPath(uri)),
    read: (info, ...range) => files.read(local(info), ...range),
    fingerprint: (info) => files.fingerprint(local(info)),
    put: (uri, ...rest) => files.put(toPath(uri), ...rest),
    copy: (from, to) => files.copy(toPath(from), toPath(to)),
    remove: (uris) => files.remove(uris.map(toPath)),
  };
}
