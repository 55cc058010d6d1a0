import fc from 'fast-check';
import { action, type Table } from './action.ts';
import { text } from './files.ts';

const row = fc.record({ file: fc.nat(2), row: fc.nat(4) });

/** What a writer does to an input that is a table. */
export const COMMITS: Table = {
  'insert rows': action(4, fc.array(text, { minLength: 1, maxLength: 5 }), ({ table }, texts) => table?.insert(texts)),
  'delete by a vector': action(6, row, ({ table }, args) => table?.delete(args.file, args.row)),
  'update by a vector': action(3, row, ({ table }, args) => table?.update(args.file, args.row, 'kiwi')),
  'restore deleted rows': action(1, fc.nat(2), ({ table }, file) => table?.restore(file)),
  compact: action(2, fc.constant(null), ({ table }) => table?.compact()),
  'rename a column': action(2, fc.constant(null), ({ table }) => table?.renameNote()),
};
