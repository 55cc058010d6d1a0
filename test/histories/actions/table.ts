import fc from 'fast-check';
import type { Project } from '../project.ts';
import type { TableProject } from '../table-project.ts';
import { action, type Table } from './action.ts';
import { texts } from './files.ts';

const tableOf = (project: Project) => (project as TableProject).table;
const row = fc.record({ file: fc.nat(2), row: fc.nat(4) });

/** What a writer does to an input that is a table. */
export const COMMITS: Table = {
  'insert rows': action(4, texts, (project, drawn) => tableOf(project).insert(drawn)),
  'delete by a vector': action(6, row, (project, args) => tableOf(project).delete(args.file, args.row)),
  'update by a vector': action(3, row, (project, args) => tableOf(project).update(args.file, args.row, 'kiwi')),
  'restore deleted rows': action(1, fc.nat(2), (project, file) => tableOf(project).restore(file)),
  compact: action(2, fc.constant(null), (project) => tableOf(project).compact()),
  'rename a column': action(2, fc.constant(null), (project) => tableOf(project).renameNote()),
};
