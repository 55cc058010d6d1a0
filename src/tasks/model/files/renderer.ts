import type { Job } from '../../../job/job.ts';
import type { Reference, TemplateReader, Values } from '../../../job/template.ts';
import { holdsFile } from '../../../media/cell.ts';
import { BadFileError, hasMediaExtension } from '../../../media/formats.ts';
import type { Row } from '../../../table/value-type.ts';
import { badRow } from '../../outcomes.ts';
import type { Request } from '../../request.ts';
import type { Rendered, Renderer } from '../../task.ts';
import type { Attachments } from './attach.ts';

export interface RendererParts {
  job: Job;
  reader: TemplateReader;
  requestOf(values: Values, attachments?: Attachments): Request;
  /** Called only if the job has a `| file`. */
  attach(row: Row): Promise<Attachments>;
  warn(message: string): void;
}

const MAX_PATH_CHARACTERS = 1024;

/** Makes a model job's requests. A model asked about a file that it was not given would make up an answer. */
export function modelRenderer({ job, reader, requestOf, attach, warn }: RendererParts): Renderer {
  const files = reader.filtered.filter(({ filter }) => filter === 'file');
  const texts = reader.references.filter((reference) => !files.includes(reference));
  const remedy = ({ placeholder }: Reference): string =>
    job.embed === undefined ? `To attach it, write {{${placeholder.trim()} | file}}.` : 'Only text can be embedded.';

  const problemWithTexts = (row: Row): string | undefined => {
    for (const reference of texts) {
      const cell = reference.cellIn(row);
      const column = reference.column;
      if (holdsFile(cell))
        return `The column "${column}" holds a picture or a PDF, which is no text. ${remedy(reference)}`;
      if (files.length > 0) continue;
      if (cell === null && column === 'text' && job.input.format === 'files') {
        return 'This file has no text. A prompt can attach a picture or a PDF with {{path | file}}.';
      }
      if (looksLikePath(cell)) {
        warn(
          `The column "${column}" names pictures or PDFs, and the model is sent only the name. ${remedy(reference)}`,
        );
      }
    }
    return undefined;
  };

  const render = (row: Row, attachments?: Attachments): Rendered => {
    const hasFiles = attachments !== undefined && [...attachments.values()].some(({ length }) => length > 0);
    const values = reader.read(row);
    if (!values && !hasFiles) return { skip: true };
    if (attachments && !hasFiles)
      return badRow(`The column "${files[0]?.column}" is empty, so there is no file to attach.`);
    const problem = problemWithTexts(row);
    return problem ? badRow(problem) : { request: requestOf(values ?? new Map(), attachments) };
  };

  const renderWithFiles = async (row: Row): Promise<Rendered> => {
    try {
      return render(row, await attach(row));
    } catch (error) {
      if (error instanceof BadFileError) return badRow(error.message);
      throw error;
    }
  };

  return { columns: reader.columns, render: files.length > 0 ? renderWithFiles : (row) => render(row) };
}

function looksLikePath(cell: unknown): boolean {
  return (
    typeof cell === 'string' &&
    cell.length <= MAX_PATH_CHARACTERS &&
    hasMediaExtension(cell) &&
    !/\n| .* .* /.test(cell)
  );
}
