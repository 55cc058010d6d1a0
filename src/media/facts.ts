import { hash } from 'node:crypto';
import { BadFileError, formatName, type MediaType, mediaTypeOf, PDF } from './formats.ts';
import type { PdfFacts } from './pdf.ts';

/** All that has to be known of a file before it is sent. */
export interface FileFacts {
  sha256: string;
  bytes: number;
  mediaType: MediaType;
  pixels?: { width: number; height: number };
  /** Absent for a PDF that cannot be parsed here, which the provider may still be able to read. */
  pdf?: PdfFacts;
}

const MEASURED: MediaType[] = ['image/png', 'image/jpeg', 'image/gif', 'image/webp'];

export function sha256Of(bytes: Buffer): string {
  return hash('sha256', bytes);
}

/** Throws `BadFileError` unless the bytes are a picture or a PDF. */
export async function factsOf(bytes: Buffer): Promise<FileFacts> {
  if (bytes.length === 0) throw new BadFileError('is empty');
  const mediaType = mediaTypeOf(bytes);
  if (!mediaType) throw new BadFileError('is neither a picture nor a PDF');
  if (isCutShort(bytes, mediaType)) throw new BadFileError(`is a ${formatName(mediaType)} whose end is missing`);

  const facts = { sha256: sha256Of(bytes), bytes: bytes.length, mediaType };
  if (mediaType === PDF) return { ...facts, pdf: await (await import('./pdf.ts')).readPdf(bytes) };
  return MEASURED.includes(mediaType) ? { ...facts, pixels: await pixelsOf(bytes) } : facts;
}

/** A server may fill in the missing half of a picture with grey, and the model would describe that. */
function isCutShort(bytes: Buffer, type: MediaType): boolean {
  if (type === 'image/png') return bytes.lastIndexOf('IEND') === -1;
  if (type === 'image/webp') return bytes.readUInt32LE(4) + 8 > bytes.length;
  if (type === PDF) return bytes.lastIndexOf('%%EOF') === -1;
  return type === 'image/jpeg' && bytes.lastIndexOf('\xff\xd9', undefined, 'latin1') === -1;
}

async function pixelsOf(bytes: Buffer): Promise<FileFacts['pixels']> {
  const { imageSize } = await import('image-size');
  try {
    const { width, height } = imageSize(bytes);
    return width > 0 && height > 0 ? { width, height } : undefined;
  } catch {
    // The provider judges a picture with an odd header. It is reckoned at the most tokens that a picture can have.
    return undefined;
  }
}
