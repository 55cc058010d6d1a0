import type { Job } from '../job/job.ts';
import { matchColumn } from '../job/template.ts';
import { cellJson, cellText } from '../table/cell-text.ts';
import type { Column } from '../table/columns.ts';
import type { RowError } from '../table/row-result.ts';
import type { Row } from '../table/value-type.ts';
import { keyMaker } from '../tasks/key.ts';
import type { Call, Task } from '../tasks/task.ts';

/** What a job makes of the rows of one source. */
export interface RowReader {
  /** The input columns that it reads. */
  columns: string[];
  /** `rowNumber` counts from 1. */
  read(row: Row, rowNumber: number): Call | { skip: true } | { error: RowError };
}

/**
 * Throws `InvalidInputError` if the job names a column that the source lacks. `uri` is the source's absolute URI, and
 * `table` that of the Delta table which it is a file of.
 */
export async function bindRows(
  job: Job,
  task: Task,
  columns: Column[],
  uri: string,
  table?: string,
): Promise<RowReader> {
  const names = columns.map(({ name }) => name);
  const renderer = task.bind(names, uri);
  const where =
    job.where === undefined ? undefined : (await import('../job/where.ts')).bindWhere(job.where, columns, uri);
  const idColumn = job.id === undefined ? undefined : matchColumn(job.id, names, uri);
  const keyOf = keyMaker(task);

  const identify = (row: Row, rowNumber: number): string | undefined => {
    if (job.dedupe) return undefined;
    const id = idColumn === undefined ? '' : cellText(row[idColumn]);
    if (id !== '') return `id:${id}`;
    if (table === undefined) return `row:${uri}:${rowNumber}`;
    // A table's rows move between files when it is compacted. Nulls are left out, so a new column changes nothing.
    const cells = Object.entries(row).filter(([, cell]) => cell !== null);
    return `cells:${table}:${cellJson(cells.sort(([a], [b]) => (a < b ? -1 : 1)))}`;
  };

  const identifying = table !== undefined && !job.dedupe ? names : idColumn === undefined ? [] : [idColumn];
  return {
    columns: [...new Set([...renderer.columns, ...(where?.columns ?? []), ...identifying])],
    read(row, rowNumber) {
      const wanted = where ? where.test(row) : true;
      if (wanted !== true) return wanted || { skip: true };
      const rendered = renderer.render(row);
      if (!('request' in rendered)) return rendered;
      return { key: keyOf(rendered.request, identify(row, rowNumber)), request: rendered.request };
    },
  };
}
