import type { Job } from '../job/job.ts';
import { fileUseOf, placeholdersOf } from '../job/template.ts';
import type { ObjectStore } from '../stores/object-store.ts';
import { isInside } from '../stores/uri.ts';
import { findSources } from './discover.ts';
import { findFolders } from './files/find.ts';
import type { SourceFile } from './rows/source.ts';
import type { TableFinder } from './tables/finder.ts';
import { TXT_COLUMN } from './txt.ts';

interface Finding {
  job: Job;
  objects: ObjectStore;
  /** On AWS, the job's folder under `input/`. It is the input's folder of every upload. */
  uploads?: string;
  readableFolders?: string[];
  warn(message: string): void;
}

const FOR_DOCUMENTS = 'For a row per file, set input.format to files.';

/** The sources that a job makes of its inputs. */
export async function findJobSources(
  { job, objects, uploads, readableFolders, warn }: Finding,
  inputs: string[],
  out?: string,
  tables?: TableFinder,
): Promise<SourceFile[]> {
  const use = fileUseOf(job);
  const { include } = job.input;
  const isUpload = (uri: string): boolean => uploads !== undefined && isInside(uploads, uri);
  if (use === 'rows') {
    const folders = new Set(inputs.map((input) => (isUpload(input) ? `${uploads}/` : input)));
    return findFolders(objects, [...folders], out, include, readableFolders);
  }

  const onNotes = ([first, ...others]: string[]): void =>
    warn(
      `${first}${others.length > 0 ? ` and ${others.length} more .md files are` : ' is'} left out. ${FOR_DOCUMENTS}`,
    );
  const onSidecars = ([first, ...others]: string[]): void =>
    warn(
      `${first}${others.length > 0 ? ` and ${others.length} more files are` : ' is'} left out, as describing an export. To read such a file, name it.`,
    );
  const options = { skipsMedia: use === 'attachments', include, uploads, onNotes, onSidecars };
  const sources = await findSources(objects, inputs, out, tables, options);
  const mayBeDocuments =
    job.input.format === undefined &&
    sources.filter(({ object }) => /\.txt$/i.test(object.uri)).length > 1 &&
    placeholdersOf(job).every((name) => name.toLowerCase() === TXT_COLUMN);
  if (mayBeDocuments)
    warn(`Each line of a .txt file is a row. ${FOR_DOCUMENTS} Set it to txt to keep lines, without this warning.`);
  return sources.map((source) => (isUpload(source.object.uri) ? { ...source, root: uploads } : source));
}
