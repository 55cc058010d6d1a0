import fc from 'fast-check';
import type { Project } from '../project.ts';
import { action, type Table } from './action.ts';

/**
 * The provider refuses `poison`, and cuts its answer to `essay` off at a low `maxTokens`. An empty row is skipped.
 * Only `7` and `[true]` are JSON.
 */
const text = fc.constantFrom('apple', 'pear', 'fig', '7', '[true]', 'poison', 'essay', '', 'stray quote');
export const texts = fc.array(text, { minLength: 1, maxLength: 5 });

const file = fc.nat(2);
const name = fc.constantFrom('b.csv', 'a.csv', 'c.csv');

/** What a user does to the input's bytes. A run may be going meanwhile. */
export const EDITS: Table = {
  append: action(3, fc.record({ file, text }), (project, args) => {
    const path = project.pick(args.file);
    project.world.files.writeInPlace(path, contentOf(project, path) + project.linesOf(args.text));
  }),
  'insert a row': action(1, fc.record({ file, text }), (project, args) =>
    rewrite(project, args.file, (rows) => [project.linesOf(args.text), ...rows]),
  ),
  'edit a row': action(
    2,
    fc.record({ file, row: fc.nat(4), text: fc.constantFrom('kiwi', 'apple') }),
    (project, args) =>
      rewrite(project, args.file, (rows) =>
        rows.map((row, index) =>
          index === args.row % rows.length ? row.replace(/,[^,"]*\n$/, `,${args.text}\n`) : row,
        ),
      ),
  ),
  'delete a row': action(1, fc.record({ file, row: fc.nat(4) }), (project, args) =>
    rewrite(project, args.file, (rows) => (rows.length > 1 ? rows.toSpliced(args.row % rows.length, 1) : rows)),
  ),
  'save unchanged': action(1, file, (project, index) => rewrite(project, index, (rows) => rows)),
};

/** What a user does to files and folders between runs. */
export const MOVES: Table = {
  'add a file': action(3, fc.record({ name, texts }), (project, args) =>
    project.world.files.create(`${project.data}/${args.name}`, project.csvOf(args.texts)),
  ),
  "add an export's manifest": action(1, fc.constant(null), (project) =>
    project.world.files.create(`${project.data}/manifest`, '{"entries": []}'),
  ),
  'copy a file': action(1, fc.record({ file, name }), (project, args) =>
    project.world.files.create(`${project.data}/${args.name}`, contentOf(project, project.pick(args.file))),
  ),
  'move a file': action(2, fc.record({ file, name, betweenDisks: fc.boolean() }), (project, args) =>
    project.world.files.move(project.pick(args.file), `${project.data}/${args.name}`, args.betweenDisks),
  ),
  'link a file': action(1, fc.record({ file, isHard: fc.boolean() }), (project, args) => {
    const { files, isFleet } = project.world;
    if (isFleet) return;
    files[args.isHard ? 'hardLink' : 'symlink'](
      project.pick(args.file),
      `${project.data}/l${project.nextSerial()}.csv`,
    );
  }),
  'remove a file': action(1, file, (project, index) => {
    if (project.paths().length > 1) project.world.files.unlink(project.pick(index));
  }),
  'move the output': action(1, fc.boolean(), (project, betweenDisks) => {
    const [from, output] = [project.outOf('main'), project.outputs.main];
    // A follower's input is another one once it has moved.
    if (from === project.data || project.outputs.follower.model.jobs.length > 0) return;
    output.folder = `kept/out${project.nextSerial()}`;
    project.world.files.move(from, project.outOf('main'), betweenDisks);
  }),
  'move the project': action(1, fc.boolean(), (project, betweenDisks) => {
    if (project.world.isFleet) return;
    const from = project.root;
    project.root = `/home/project${project.nextSerial()}`;
    project.world.files.move(from, project.root, betweenDisks);
  }),
};

function contentOf(project: Project, path: string): string {
  return String(project.world.files.file(path)?.body);
}

/** Saves the file anew, as an editor does. The three lines of a stray quote stay together. */
function rewrite(project: Project, index: number, change: (rows: string[]) => string[]): void {
  const path = project.pick(index);
  const [header, ...rows] = contentOf(project, path).match(/[^"\n]*("[^"]*")?\n/g) ?? [];
  project.world.files.create(path, header + change(rows).join(''));
}
