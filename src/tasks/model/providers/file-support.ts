import { type MediaType, PDF } from '../../../media/formats.ts';

/** The files that a provider takes. Where it publishes no limit, or two, it is left to refuse a file itself. */
export interface FileSupport {
  types: MediaType[];
  /** What it fetches itself, when given a link. */
  links: ('image' | 'document')[];
  maxImageBytes?: number;
  maxImageSide?: number;
  maxImages?: number;
  maxDocumentBytes?: number;
  maxDocuments?: number;
  maxPages?: number;
  /** Of all of a request's files, in base64. */
  maxRequestBytes?: number;
  /** These models see a PDF's pages only with citations on, and citations cannot go with constrained decoding. */
  citingModels?: RegExp;
}

const IMAGES: MediaType[] = ['image/png', 'image/jpeg', 'image/webp', 'image/gif'];

/** Chat Completions takes a PDF only as bytes. */
export const OPENAI_FILES: FileSupport = { types: [...IMAGES, PDF], links: ['image'] };

export const ANTHROPIC_FILES: FileSupport = {
  types: [...IMAGES, PDF],
  links: ['image', 'document'],
  maxImageBytes: 7_864_320,
  maxImageSide: 8000,
  maxImages: 600,
  maxPages: 600,
  maxRequestBytes: 32 * 2 ** 20,
};

export const GEMINI_FILES: FileSupport = {
  types: ['image/png', 'image/jpeg', 'image/webp', 'image/heic', PDF],
  links: [],
  maxPages: 1000,
};

export const BEDROCK_FILES: FileSupport = {
  types: [...IMAGES, PDF],
  links: [],
  maxImageBytes: 3.75 * 2 ** 20,
  maxImageSide: 8000,
  maxImages: 20,
  maxDocumentBytes: 4.5 * 2 ** 20,
  maxDocuments: 5,
  citingModels: /claude/,
};

export const IMAGES_AND_LINKS: FileSupport = { types: IMAGES, links: ['image'] };
export const IMAGES_ONLY: FileSupport = { types: IMAGES, links: [] };
export const OLLAMA_FILES: FileSupport = { types: ['image/png', 'image/jpeg', 'image/webp'], links: [] };
