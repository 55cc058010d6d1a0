import { bindTemplates, type Values } from '../../job/template.ts';
import type { Row } from '../../table/value-type.ts';
import type { ModelTask } from '../../tasks/model/model-task.ts';
import type { Task } from '../../tasks/task.ts';
import type { RowBatch } from '../../worker/answer-rows.ts';
import type { KeyedCall } from '../../worker/row-reader.ts';

export interface OpenRow extends KeyedCall {
  /** What it inserts into the prompt. */
  values: Values;
}

/** Reads a chunk's rows by position. Undefined for a row that has its result already, or makes no request. */
export function openRows(task: Task, batch: RowBatch): (position: number) => Promise<OpenRow | undefined> {
  const { rows, reader, source, firstRow, known } = batch;
  const inserted = bindTemplates((task as ModelTask).codec.templates, reader.columns, source, () => undefined);
  return async (position) => {
    const row = rows[position] as Row;
    const reading = known?.[position] ? undefined : await reader.read(row, firstRow + position);
    return reading && 'key' in reading ? { ...reading, values: inserted.read(row) ?? new Map() } : undefined;
  };
}
