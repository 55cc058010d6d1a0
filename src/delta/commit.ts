import type { ObjectStore } from '../stores/object-store.ts';
import { describeType, scalarsOf, type TypedField } from '../table/column-type.ts';
import { type Action, applyActions, type DeltaSnapshot } from './actions.ts';
import { writeCheckpoint } from './checkpoint.ts';
import { catchUp, logFile } from './log.ts';
import { assertWritable, neededProtocol } from './protocol.ts';
import { parseSchema, schemaString } from './schema.ts';

const CHECKPOINT_EVERY = 50;

export interface OpenTable {
  objects: ObjectStore;
  uri: string;
  /** Kept up to date by `commit`. */
  snapshot: DeltaSnapshot;
  now(): number;
}

/**
 * Commits the actions that `prepare` returns, and calls it again after each attempt until it returns none. Another
 * writer may have taken the version first, or changed what the table should hold in the meantime.
 */
export async function commit(table: OpenTable, prepare: () => Promise<Action[]>): Promise<void> {
  const { objects, uri, snapshot } = table;
  for (;;) {
    const actions = await prepare();
    if (actions.length === 0) return;
    const commitInfo = { timestamp: table.now(), operation: 'WRITE', operationParameters: {}, engineInfo: 'rowcall' };
    const text = [{ commitInfo }, ...actions].map((action) => `${JSON.stringify(action)}\n`).join('');
    if (await objects.put(logFile(uri, snapshot.version + 1), text, { absent: true })) {
      applyActions(snapshot, actions);
      snapshot.version++;
      if (snapshot.version > 0 && snapshot.version % CHECKPOINT_EVERY === 0)
        await writeCheckpoint(objects, uri, snapshot);
    } else {
      await catchUp(objects, uri, snapshot);
      assertWritable(uri, snapshot);
    }
  }
}

/** The actions that create the table or bring its schema in line with `columns`. None if it matches already. */
export function schemaActions({ snapshot, now }: OpenTable, id: string, columns: TypedField[]): Action[] {
  const { metadata } = snapshot;
  const describe = (fields: TypedField[]): string => describeType({ kind: 'struct', fields });
  if (metadata && describe(parseSchema(metadata.schemaString)) === describe(columns)) return [];

  const scalars = columns.flatMap((column) => scalarsOf(column.type));
  const hasZoneless = scalars.some((type) => type.kind === 'timestamp' && !type.utc);
  const protocol = neededProtocol(snapshot.protocol, hasZoneless);
  const format = { provider: 'parquet', options: {} };
  const base = metadata ?? { id, format, partitionColumns: [], configuration: {}, createdTime: now() };
  return [...(protocol ? [{ protocol }] : []), { metaData: { ...base, schemaString: schemaString(columns) } }];
}

export function removeActions({ snapshot, now }: OpenTable, paths: Iterable<string>): Action[] {
  return Array.from(paths, (path) => ({
    remove: { path: snapshot.files.get(path)?.path ?? path, deletionTimestamp: now(), dataChange: true },
  }));
}
