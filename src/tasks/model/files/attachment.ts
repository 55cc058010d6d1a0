import { randomBytes } from 'node:crypto';
import type { FileFacts } from '../../../media/facts.ts';
import { BadFileError, formatFileSize, formatName, PDF } from '../../../media/formats.ts';
import type { MediaFile } from '../../../media/open.ts';
import type { Part } from '../../request.ts';
import type { FileBlock } from '../providers/dialect.ts';
import type { Target } from '../providers/presets.ts';
import { documentTokens, imageTokens } from './tokens.ts';

type FilePart = Exclude<Part, { type: 'text' }>;

/** It never leaves this process, so no row's text can hold it. */
const MARK = randomBytes(16).toString('hex');
export const STAND_IN = new RegExp(`(${MARK}[\\da-f]{64})`);

/** A picture or a PDF in a row's request. */
export class Attachment {
  private constructor(
    /** Names it in messages. It is never sent. */
    private readonly label: string,
    readonly part: FilePart,
    private readonly source: MediaFile | string,
  ) {}

  /** Throws `BadFileError` if the provider would refuse the file. */
  static ofFile(label: string, file: MediaFile, target: Target): Attachment {
    const { mediaType, bytes, pixels, pdf } = file.facts;
    const problem = problemWith(file.facts, target);
    if (problem) throw new BadFileError(problem);
    const type = mediaType === PDF ? 'document' : 'image';
    const tokens = type === 'image' ? imageTokens(target.model, pixels) : documentTokens(target.model, pdf);
    return new Attachment(label, { type, bytes: 4 * Math.ceil(bytes / 3), ...tokens }, file);
  }

  /** A link is never fetched here, so only its ending can tell a PDF from a picture. */
  static ofLink(label: string, link: string, { provider, providerName, model }: Target): Attachment {
    if (!URL.canParse(link)) throw new BadFileError('is no valid link');
    const { pathname, href } = new URL(link);
    const type = /\.pdf$/i.test(pathname) ? 'document' : 'image';
    if (!provider.files.links.includes(type)) {
      const kind = type === 'image' ? 'a picture' : 'a PDF';
      throw new BadFileError(`is a link, and ${providerName} takes no link to ${kind}. Download it, and give its path`);
    }
    const tokens = type === 'image' ? imageTokens(model) : documentTokens(model, undefined);
    return new Attachment(label, { type, bytes: href.length, ...tokens }, href);
  }

  /** Stands for it in the key. A file's name and place stay out, so that moving it buys nothing again. */
  toJSON(): object {
    return typeof this.source === 'string' ? { link: this.source } : { sha256: this.source.facts.sha256 };
  }

  /** Takes the place of the file's base64 while a request is encoded. Undefined for a link, which has no bytes. */
  get standIn(): string | undefined {
    return typeof this.source === 'string' ? undefined : MARK + this.source.facts.sha256;
  }

  get block(): FileBlock {
    const { source, part, standIn = '' } = this;
    if (typeof source === 'string') return { type: part.type, url: source };
    return { type: part.type, mediaType: source.facts.mediaType, data: standIn };
  }

  /** Reads the file. Throws `BadFileError` if it has changed. */
  base64(): Promise<string> {
    return (this.source as MediaFile).base64().catch(named(this.label));
  }
}

/** Begins the message of a `BadFileError` with the file's label. */
export function named(label: string): (error: unknown) => never {
  return (error) => {
    throw error instanceof BadFileError ? new BadFileError(`${label} ${error.message}.`) : error;
  };
}

function problemWith(
  { mediaType, bytes, pixels, pdf }: FileFacts,
  { provider, providerName }: Target,
): string | undefined {
  const { types, maxImageBytes, maxDocumentBytes, maxImageSide = Infinity, maxPages = Infinity } = provider.files;
  const maxBytes = (mediaType === PDF ? maxDocumentBytes : maxImageBytes) ?? Infinity;
  const takes = `and ${providerName} takes`;
  if (!types.includes(mediaType))
    return `is a ${formatName(mediaType)}, ${takes} only ${types.map(formatName).join(', ')}`;
  if (bytes > maxBytes) return `has ${formatFileSize(bytes)}, ${takes} at most ${formatFileSize(maxBytes)}`;
  if (pdf && pdf.pages > maxPages) return `has ${pdf.pages} pages, ${takes} at most ${maxPages}`;
  if (pixels && Math.max(pixels.width, pixels.height) > maxImageSide) {
    return `has ${pixels.width} × ${pixels.height} pixels, ${takes} at most ${maxImageSide} on a side`;
  }
  return undefined;
}
