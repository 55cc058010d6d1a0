export const PDF = 'application/pdf';

/** Matched against a file's first bytes, read as Latin-1. The last three are known only so that errors can name them. */
const SIGNATURES = [
  [/^\x89PNG\r\n/, 'image/png'],
  [/^\xff\xd8\xff/, 'image/jpeg'],
  [/^GIF8[79]a/, 'image/gif'],
  [/^RIFF.{4}WEBP/s, 'image/webp'],
  [/^(\xef\xbb\xbf)?\s{0,8}%PDF-\d/, PDF],
  [/^\0.{3}ftyp(hei[cxms]|mif1)/s, 'image/heic'],
  [/^\0.{3}ftypavi[fs]/s, 'image/avif'],
  [/^(II\*\0|MM\0\*)/, 'image/tiff'],
  [/^BM.{4}\0{4}/s, 'image/bmp'],
] as const;

export type MediaType = (typeof SIGNATURES)[number][1];

export const SIGNATURE_BYTES = 18;

const EXTENSION = /\.(png|jpe?g|jfif|gif|webp|pdf|hei[cf]|avif|tiff?|bmp)$/i;

/** Goes by the first bytes, since an extension or a stated type may be wrong. */
export function mediaTypeOf(bytes: Buffer): MediaType | undefined {
  const head = bytes.toString('latin1', 0, SIGNATURE_BYTES);
  return SIGNATURES.find(([signature]) => signature.test(head))?.[1];
}

export function hasMediaExtension(name: string): boolean {
  return EXTENSION.test(name);
}

/** Such as `PNG`. */
export function formatName(type: MediaType): string {
  return type.replace(/.*\//, '').toUpperCase();
}

export function formatFileSize(bytes: number): string {
  if (bytes < 1000) return `${bytes} bytes`;
  return bytes < 1e6 ? `${Math.round(bytes / 1000)} kB` : `${Number((bytes / 1e6).toFixed(2))} MB`;
}

/** A file that a row names cannot be sent. It is that row's error, and the message goes on from the file's name. */
export class BadFileError extends Error {
  override readonly name = 'BadFileError';
}
