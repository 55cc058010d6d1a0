import { messageOf } from '../../errors.ts';

/** Why a file cannot be read, and in which column. The caller knows the file's name. */
export class ColumnError extends Error {
  override readonly name = 'ColumnError';

  constructor(column: string, cause: unknown) {
    super(`column "${column}": ${messageOf(cause)}`, { cause });
  }
}
