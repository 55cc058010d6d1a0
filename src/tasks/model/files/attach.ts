import type { Reference } from '../../../job/template.ts';
import { type FileInCell, filesIn } from '../../../media/cell.ts';
import { BadFileError, formatFileSize } from '../../../media/formats.ts';
import { FileOpener } from '../../../media/open.ts';
import { type FileBase, FileScope } from '../../../media/scope.ts';
import type { ObjectStore } from '../../../stores/object-store.ts';
import type { Row } from '../../../table/value-type.ts';
import type { Target } from '../providers/presets.ts';
import { Attachment, named } from './attachment.ts';

/** The files of each `| file` placeholder in one row. */
export type Attachments = Map<string, Attachment[]>;

/** Bounds the memory of one request, where the provider states no limit or a larger one. */
const MAX_REQUEST_BYTES = 70e6;
const MAX_FILES_IN_A_CELL = 1000;
const MAX_LABEL_CHARACTERS = 200;

/** A white square of 64 pixels. Some servers refuse a picture that is smaller than one of their patches. */
const BLANK_PNG =
  'iVBORw0KGgoAAAANSUhEUgAAAEAAAABACAAAAACPAi4CAAAAKUlEQVR42u3MQREAAAwCIPuX1hD77SAA6VEEAoFAIBAIBAKBQCAQfA8Gpwvw4qrwDDIAAAAASUVORK5CYII=';

/** Turns rows' cells into attachments, for one job. */
export class Attacher {
  readonly #opener: FileOpener;

  constructor(
    private readonly objects: ObjectStore,
    private readonly target: Target,
    private readonly readableFolders: string[] | undefined,
  ) {
    this.#opener = new FileOpener(objects);
  }

  /** The function that it returns throws `BadFileError`, whose message is the row's error. */
  bind(references: Reference[], base: FileBase | undefined): (row: Row) => Promise<Attachments> {
    const scope = new FileScope(this.objects, base, this.readableFolders);
    return async (row) => {
      const attachments: Attachments = new Map();
      for (const reference of references)
        attachments.set(reference.placeholder, await this.#attachCell(reference, row, scope));
      this.#checkTotal([...attachments.values()].flat());
      return attachments;
    };
  }

  /** Throws `BadFileError` if a request's files are together more than the provider takes. */
  #checkTotal(attachments: Attachment[]): void {
    const { provider, providerName } = this.target;
    const { maxImages = Infinity, maxDocuments = Infinity, maxRequestBytes = MAX_REQUEST_BYTES } = provider.files;
    const images = attachments.filter(({ part }) => part.type === 'image').length;
    const documents = attachments.length - images;
    const bytes = attachments.reduce((sum, { part }) => sum + part.bytes, 0);
    const refuse = (has: string, limit: string | number): never => {
      throw new BadFileError(`The row has ${has}, and a request to ${providerName} can have at most ${limit}.`);
    };
    if (images > maxImages) refuse(`${images} pictures`, maxImages);
    if (documents > maxDocuments) refuse(`${documents} PDFs`, maxDocuments);
    if (bytes > maxRequestBytes) refuse(`${formatFileSize(bytes)} of files in base64`, formatFileSize(maxRequestBytes));
  }

  async #attachCell({ column, cellIn }: Reference, row: Row, scope: FileScope): Promise<Attachment[]> {
    const inColumn = `The column ${JSON.stringify(column)}`;
    const files = await Promise.resolve(cellIn(row)).then(filesIn).catch(named(inColumn));
    if (files.length > MAX_FILES_IN_A_CELL)
      throw new BadFileError(`${inColumn} has over ${MAX_FILES_IN_A_CELL} files.`);
    const attachments: Attachment[] = [];
    for (const file of files) {
      const label = labelOf(file, column);
      attachments.push(await this.#attach(label, file, scope).catch(named(label)));
    }
    return attachments;
  }

  async #attach(label: string, file: FileInCell, scope: FileScope): Promise<Attachment> {
    if ('link' in file) return Attachment.ofLink(label, file.link, this.target);
    const opened = 'path' in file ? this.#opener.openStored(await scope.find(file.path)) : this.#opener.openHeld(file);
    return Attachment.ofFile(label, await opened, this.target);
  }
}

/** The picture in a control request, so that a model which takes no pictures refuses that too, and the run pauses. */
export function blankPicture(target: Target): Attachment {
  const bytes = Buffer.byteLength(BLANK_PNG, 'base64');
  const facts = { sha256: '0'.repeat(64), bytes, mediaType: 'image/png', pixels: { width: 64, height: 64 } } as const;
  return Attachment.ofFile('A blank picture', { facts, base64: async () => BLANK_PNG }, target);
}

function labelOf(file: FileInCell, column: string): string {
  // The query of a link may be a signature.
  const name = 'link' in file ? file.link.split('?')[0] : 'path' in file ? file.path : file.name;
  return name
    ? JSON.stringify(name.slice(0, MAX_LABEL_CHARACTERS))
    : `The file in the column ${JSON.stringify(column)}`;
}
