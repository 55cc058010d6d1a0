// The formats in which a log decides which of a folder's files count, and how to recognise each.
import { isS3 } from '../../stores/uri.ts';

export interface TableFormat {
  /** As it stands in a sentence. */
  name: string;
  /** The folder of its log, just below the table's own. */
  log: string;
  /** Matches the path below `log` of a file that only such a log has. */
  sign: RegExp;
}

const METADATA_FILE = /^(v\d+|\d+-[\da-f-]{32,36})(\.gz)?\.metadata\.json(\.gz)?$/;
const DATA_FILE = /\.(parquet|avro|orc|puffin|lance)$|^[^.]+$|^deletion_vector_/i;
const LOG_FILE = /^(\d{20}\.json|version-hint\.text)$/;

export const DELTA: TableFormat = { name: 'a Delta table', log: '_delta_log', sign: /^\d{20}\.[^/]+$/ };
export const ICEBERG: TableFormat = {
  name: 'an Iceberg table',
  log: 'metadata',
  sign: new RegExp(`${METADATA_FILE.source}|^snap-\\d+-[^/]+\\.avro$|^[\\da-f-]{36}-m\\d+\\.avro$`),
};

/** A folder that has the logs of two formats, as with Delta's UniForm, is taken for the first. */
export const TABLE_FORMATS: TableFormat[] = [
  DELTA,
  ICEBERG,
  { name: 'a Hudi table', log: '.hoodie', sign: /./ },
  { name: 'a Paimon table', log: 'snapshot', sign: /^snapshot-\d+$/ },
  { name: 'a Lance dataset', log: '_versions', sign: /^\d+\.manifest$/ },
];

/** Tables that show in the paths of their data files. Their log is in a catalog, or has not been uploaded yet. */
const TELLING_PATHS: [name: string, path: RegExp][] = [
  [ICEBERG.name, /\/data\/(.+\/)?\d{5}-\d+-[\da-f-]{36}[^/]*\.(parquet|avro)$/],
  ['a Hudi table', /\/[\da-f-]{36}-\d+_\d+-\d+-\d+_\d{14,17}\.parquet$/],
  ['a DuckLake table', /\/ducklake-[\da-f-]{36}(-delete)?\.parquet$/],
  ['a Hive ACID table', /\/(base_0\d{6}|(delete_)?delta_0\d{6}_\d{7}(_\d+)?)(_v\d+)?\/[^/]+$/],
];

export function formatByPath(uri: string): string | undefined {
  return TELLING_PATHS.find(([, path]) => path.test(withSlashes(uri)))?.[0];
}

/** The table's folder, if the file is part of a log of this format. */
export function rootOfLog({ log, sign }: TableFormat, uri: string): string | undefined {
  const path = withSlashes(uri);
  const at = path.lastIndexOf(`/${log}/`);
  return at >= 0 && sign.test(path.slice(at + log.length + 2)) ? uri.slice(0, at) : undefined;
}

export function isIcebergMetadata(name: string): boolean {
  return METADATA_FILE.test(name);
}

/** Whether a table could hold a file of this name. Trino gives its data files no extension. */
export function couldBeInTable(name: string): boolean {
  return DATA_FILE.test(name) || LOG_FILE.test(name) || isIcebergMetadata(name);
}

function withSlashes(uri: string): string {
  return process.platform === 'win32' && !isS3(uri) ? uri.replaceAll('\\', '/') : uri;
}
