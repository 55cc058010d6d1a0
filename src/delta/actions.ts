/** One line of a commit, or one row of a checkpoint. Only the members that rowcall reads or has to pass on. */
export interface Action {
  protocol?: Protocol | null;
  metaData?: DeltaMetadata | null;
  add?: AddedFile | null;
  remove?: RemovedFile | null;
  txn?: Transaction | null;
  /** In a V2 checkpoint: a file that holds more of its `add` actions. */
  sidecar?: { path: string } | null;
  commitInfo?: Record<string, unknown>;
}

export interface Protocol {
  minReaderVersion: number;
  minWriterVersion: number;
  readerFeatures?: string[] | null;
  writerFeatures?: string[] | null;
}

export interface DeltaMetadata {
  id: string;
  format: { provider: string; options: Record<string, string> };
  schemaString: string;
  partitionColumns: string[];
  configuration?: Record<string, string> | null;
  createdTime?: number;
}

interface AddedFile {
  /** Percent-encoded, and usually relative to the table. */
  path: string;
  partitionValues: Record<string, string | null>;
  size: number;
  modificationTime: number;
  dataChange: boolean;
  stats?: string | null;
  deletionVector?: DeletionVector | null;
}

export interface DeletionVector {
  /** `u`: in a file of the table that a UUID names. `p`: in the file at a path. `i`: inline. */
  storageType: string;
  pathOrInlineDv: string;
  offset?: number | null;
  sizeInBytes: number;
  cardinality: number;
}

export function vectorId(vector: DeletionVector | null | undefined): string {
  return vector ? `${vector.storageType}${vector.pathOrInlineDv}@${vector.offset ?? ''}` : '';
}

interface RemovedFile {
  path: string;
  deletionTimestamp: number;
  dataChange: boolean;
  deletionVector?: DeletionVector | null;
}

export interface Transaction {
  appId: string;
  version: number;
  lastUpdated?: number;
}

/** A table after one of its commits. Files are keyed by their decoded path. */
export interface DeltaSnapshot {
  /** -1 before the first commit. */
  version: number;
  protocol?: Protocol;
  metadata?: DeltaMetadata;
  files: Map<string, AddedFile>;
  removed: Map<string, RemovedFile>;
  transactions: Map<string, Transaction>;
}

export function applyActions(snapshot: DeltaSnapshot, actions: Action[]): void {
  for (const { protocol, metaData, add, remove, txn } of actions) {
    if (protocol) snapshot.protocol = protocol;
    if (metaData) snapshot.metadata = metaData;
    if (txn) snapshot.transactions.set(txn.appId, txn);
    if (remove) {
      const path = decodeURIComponent(remove.path);
      // A commit that deletes rows adds the file with a new vector and removes it with the old one, in either order.
      const live = snapshot.files.get(path);
      if (vectorId(live?.deletionVector) === vectorId(remove.deletionVector)) snapshot.files.delete(path);
      if (!snapshot.files.has(path)) snapshot.removed.set(path, remove);
    }
    if (add) {
      snapshot.files.set(decodeURIComponent(add.path), add);
      snapshot.removed.delete(decodeURIComponent(add.path));
    }
  }
}
