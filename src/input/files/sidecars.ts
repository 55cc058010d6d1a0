import type { Job } from '../../job/job.ts';
import { type ObjectInfo, type ObjectStore, readRange } from '../../stores/object-store.ts';
import { nameOf } from '../../stores/uri.ts';

const SIDECARS = [
  // Redshift
  /^manifest$/,
  // Athena
  /\.metadata$|^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}-manifest\.csv$/,
  // DynamoDB, RDS and S3 Inventory
  /^manifest-(summary|files)\.json$|^export_(tables_)?info_.*\.json$|^symlink\.txt$/,
  // Checksums
  /\.(crc|md5|sha1|sha256|sha512|checksum)$|^(md5|sha\d+)sums(\.txt)?$/,
  // Descriptions of a dataset
  /^(datapackage|dataset_infos?|dataset-metadata)\.json$|\.csv-metadata\.json$|^schema\.ini$|\.avsc$/,
  /^(readme|licen[cs]e)(\.txt)?$/,
];

/** Rows may be called a manifest too, so these count only if they begin as a list of an export's files does. */
const MANIFEST = /manifest(\.json)?$/;
const MANIFEST_START = /^\s*\{\s*"(entries|sourceBucket|fileLocations|assemblyId|executionId)"\s*:/;

export function hasSidecarName(name: string): boolean {
  return SIDECARS.some((pattern) => pattern.test(name.toLowerCase()));
}

/** Whether a file describes an export, and holds none of its rows. One that `input.include` spells out is data. */
export async function isSidecar(
  objects: ObjectStore,
  object: ObjectInfo,
  include: Job['input']['include'],
): Promise<boolean> {
  const name = nameOf(object.uri);
  if ([include].flat().includes(name)) return false;
  if (hasSidecarName(name)) return true;
  if (!MANIFEST.test(name.toLowerCase()) || object.size === 0) return false;
  return MANIFEST_START.test((await readRange(objects, object, 0, Math.min(object.size, 256))).toString());
}
