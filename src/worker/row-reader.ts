import type { Job } from '../job/job.ts';
import { matchColumn } from '../job/template.ts';
import type { FileBase } from '../media/scope.ts';
import { cellJson, cellText } from '../table/cell-text.ts';
import type { Column } from '../table/columns.ts';
import type { RowError } from '../table/row-result.ts';
import type { Cell, Row } from '../table/value-type.ts';
import type { BearerHeader } from '../tasks/bearer-header.ts';
import { asIn010, differsFrom010, isAmbiguousIn010, keyMaker } from '../tasks/key.ts';
import type { Call, Rendered, Task } from '../tasks/task.ts';

/** Rows past this one are told apart by their number, since counting their repeats would take too much memory. */
export const MAX_COUNTED_ROWS = 1_000_000;

/** A row's call. `oldKey` is the key that rowcall 0.1.0 gave it, if that differs and its entry may still be used. */
export interface KeyedCall extends Call {
  oldKey?: string;
}

/** What becomes of a row: a call to make, a skip, or an error that needs no call. */
export type RowReading = KeyedCall | { skip: true } | { error: RowError };

/** Turns the rows of one source into calls: it applies `where`, renders the request and works out its key. */
export interface RowReader {
  /** The input columns that it reads. */
  columns: string[];
  /** `rowNumber` counts from 1. It returns a promise only where a request has to wait for a file. */
  read(row: Row, rowNumber: number): RowReading | Promise<RowReading>;
}

/** Where rows come from. With `dedupe` off and no `id`, this is part of their keys. */
export interface RowSource {
  /** The file's absolute URI, or any name for rows that come from no file. */
  uri: string;
  /** The table that the file belongs to. */
  table?: string;
  /** Names the file or table for good, wherever it is moved. Without it, rows are told apart by `uri` and number. */
  origin?: string;
  /** By row number: how many earlier rows of the source make the same request, where there are any. */
  repeats?: Map<number, number>;
  /** Where rowcall 0.1.0 knew the file or table, if that is not where it is now. */
  oldUri?: string;
  /** Whether entries of 0.1.0 may be used. Default: unless their keys left out a value that the job sends. */
  usesOldKeys?: boolean;
  /** The header that `auth` has taken the place of. */
  replacedHeader?: BearerHeader;
  /** When the refresh began, if the run has `--refresh`. */
  refreshedAt?: number;
  /** Where the rows look for the files that they name. */
  fileBase?: FileBase;
}

/** Throws `InvalidInputError` if the job names a column that the source lacks. */
export async function bindRows(job: Job, task: Task, columns: Column[], source: RowSource): Promise<RowReader> {
  const { uri, table, refreshedAt, replacedHeader, usesOldKeys = !isAmbiguousIn010(task.sent) } = source;
  const names = columns.map(({ name }) => name);
  const keying = (replacedHeader && task.keyedWith?.(replacedHeader)) ?? task;
  const renderer = keying.bind(names, uri, source.fileBase);
  const where =
    job.where === undefined ? undefined : (await import('../job/where.ts')).bindWhere(job.where, columns, uri);
  const idColumn = job.id === undefined ? undefined : matchColumn(job.id, names, uri);
  const [keyOf, oldKeyOf] = [keyMaker(keying.sent), keyMaker(asIn010(keying.sent))];
  const lastingNames = new Map(columns.map(({ name, lastingName }) => [name, lastingName]));
  const hasNewKeys = differsFrom010(keying.sent);

  const withKey = (rendered: Rendered, row: Row, rowNumber: number): RowReading => {
    if (!('request' in rendered)) return rendered;
    const { request } = rendered;
    const [id, oldId] = job.dedupe ? [] : identify(source, row, rowNumber, idColumn, lastingNames);
    const hasOldKey = usesOldKeys && (hasNewKeys || id !== oldId);
    const old = hasOldKey ? (renderer.renderAsIn010?.(row) ?? rendered) : undefined;
    const oldKey = old && 'request' in old ? oldKeyOf(old.request, oldId) : undefined;
    return { key: keyOf(request, id), oldKey, request, refreshedAt };
  };

  const identifying = table !== undefined && !job.dedupe ? names : idColumn === undefined ? [] : [idColumn];
  return {
    columns: [...new Set([...renderer.columns, ...(where?.columns ?? []), ...identifying])],
    read(row, rowNumber) {
      const wanted = where ? where.test(row) : true;
      if (wanted !== true) return wanted || { skip: true };
      const rendered = renderer.render(row);
      return rendered instanceof Promise
        ? rendered.then((ready) => withKey(ready, row, rowNumber))
        : withKey(rendered, row, rowNumber);
    },
  };
}

/** What tells a row from others that make the same request: now, and in the keys of rowcall 0.1.0. */
function identify(
  source: RowSource,
  row: Row,
  rowNumber: number,
  idColumn: string | undefined,
  lastingNames: Map<string, string | undefined>,
): [string, string] {
  const id = idColumn === undefined ? '' : cellText(row[idColumn]);
  if (id !== '') return [`id:${id}`, `id:${id}`];

  const { uri, table, origin, repeats, oldUri = table ?? uri } = source;
  if (table !== undefined) {
    // A table's rows move between files when it is compacted. Nulls are left out, so a new column changes nothing,
    // and neither does renaming one.
    const filled = Object.entries(row)
      .filter(([, cell]) => cell !== null)
      .map(([name, cell]): [string, Cell] => [lastingNames.get(name) ?? name, cell]);
    const cells = cellJson(filled.sort(([a], [b]) => (a < b ? -1 : 1)));
    return [`cells:${origin ?? table}:${cells}`, `cells:${oldUri}:${cells}`];
  }
  const oldId = `row:${oldUri}:${rowNumber}`;
  if (origin === undefined) return [oldId, oldId];
  if (rowNumber > MAX_COUNTED_ROWS) return [`row:${origin}:${rowNumber}`, oldId];
  // The row's number stays out, so that inserting, deleting or sorting rows sends none of the others again.
  return [`repeat:${origin}:${repeats?.get(rowNumber) ?? 0}`, oldId];
}
