import { InvalidInputError } from '../errors.ts';
import type { DeltaMetadata, DeltaSnapshot, Protocol } from './actions.ts';

const ZONELESS = 'timestampNtz';
const PLAIN_FEATURES = [ZONELESS, 'vacuumProtocolCheck'];
const READER_FEATURES = [
  ...PLAIN_FEATURES,
  'columnMapping',
  'deletionVectors',
  'v2Checkpoint',
  ...['typeWidening', 'variantType', 'variantShredding'].flatMap((feature) => [feature, `${feature}-preview`]),
];
/** `appendOnly` and `invariants` may be listed without being in use. `assertWritable` checks whether they are. */
const WRITER_FEATURES = [...PLAIN_FEATURES, 'appendOnly', 'invariants'];

const PLAIN_NAMES: Record<string, string> = {
  deletionVectors: 'deletion vectors (deletionVectors)',
  columnMapping: 'column mapping (columnMapping)',
};

export function mappingMode({ configuration }: DeltaMetadata): string {
  return (configuration?.['delta.columnMapping.mode'] ?? 'none').toLowerCase();
}

export function assertReadable(table: string, { protocol, metadata }: DeltaSnapshot): void {
  if (!protocol || !metadata) {
    throw new InvalidInputError(`${table}: its _delta_log has no protocol or no schema. Copy the whole table.`);
  }
  const unsupported = (protocol.readerFeatures ?? []).filter((feature) => !READER_FEATURES.includes(feature));
  const mode = mappingMode(metadata);
  if (!['none', 'name', 'id'].includes(mode)) unsupported.push(`column mapping by ${mode}`);
  if (protocol.minReaderVersion > 3) unsupported.push(`reader version ${protocol.minReaderVersion}`);
  refuse(table, unsupported, 'read', 'Drop the feature from the table, or copy its rows to Parquet.');
}

/** Refuses an output table to which another tool has added a feature that rowcall cannot honour. */
export function assertWritable(table: string, snapshot: DeltaSnapshot): void {
  const { protocol, metadata } = snapshot;
  if (!protocol || !metadata) return;
  assertReadable(table, snapshot);
  const features = [...(protocol.readerFeatures ?? []), ...(protocol.writerFeatures ?? [])];
  const unsupported = features.filter((feature) => !WRITER_FEATURES.includes(feature));
  if (mappingMode(metadata) !== 'none') unsupported.push('columnMapping');
  if ([...snapshot.files.values()].some((file) => file.deletionVector)) unsupported.push('deletionVectors');
  if (![1, 2, 7].includes(protocol.minWriterVersion)) unsupported.push(`writer version ${protocol.minWriterVersion}`);
  if (metadata.configuration?.['delta.appendOnly'] === 'true') unsupported.push('appendOnly');
  if (metadata.schemaString.includes('"delta.invariants"')) unsupported.push('invariants');
  if (metadata.partitionColumns.length > 0) unsupported.push('partitions');
  refuse(table, unsupported, 'write', 'Choose another --out.');
}

function refuse(table: string, features: string[], verb: string, remedy: string): void {
  if (features.length === 0) return;
  const names = [...new Set(features)]
    .map((name) => (Object.hasOwn(PLAIN_NAMES, name) ? PLAIN_NAMES[name] : name))
    .join(' and ');
  throw new InvalidInputError(`${table} is a Delta table with ${names}, which rowcall cannot ${verb}. ${remedy}`);
}

/** The oldest protocol that will do, so that most engines can read the table. Undefined if `current` will do. */
export function neededProtocol(current: Protocol | undefined, hasZonelessTimestamps: boolean): Protocol | undefined {
  if (!hasZonelessTimestamps) return current ? undefined : { minReaderVersion: 1, minWriterVersion: 2 };
  if (current?.readerFeatures?.includes(ZONELESS)) return undefined;
  const implied = current?.minWriterVersion === 2 ? ['appendOnly', 'invariants'] : [];
  return {
    minReaderVersion: 3,
    minWriterVersion: 7,
    readerFeatures: [...(current?.readerFeatures ?? []), ZONELESS],
    writerFeatures: [...(current?.writerFeatures ?? implied), ZONELESS],
  };
}
