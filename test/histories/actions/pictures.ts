import fc from 'fast-check';
import type { PictureProject } from '../picture-project.ts';
import { action, type Table } from './action.ts';

/** What a user does, between runs, to the picture that the rows name. */
export const PICTURE_CHANGES: Table = {
  'change the picture': action(12, fc.constantFrom('blue', 'red', 'green'), (project, look) =>
    (project as PictureProject).paint(look),
  ),
  'move the picture': action(6, fc.boolean(), (given, betweenDisks) => {
    const project = given as PictureProject;
    const { files } = project.world;
    const [from, path] = [project.picturePath, `.pictures/p${project.nextSerial()}.gif`];
    files.move(`${project.data}/${from}`, `${project.data}/${path}`, betweenDisks);
    project.picture = project.picture && { ...project.picture, path };
    for (const table of project.paths())
      files.writeInPlace(table, String(files.file(table)?.body).replaceAll(from, path));
  }),
};
