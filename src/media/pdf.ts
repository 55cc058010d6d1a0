import { decodePDFRawStream, PDFArray, PDFDocument, PDFName, type PDFObject, PDFRawStream } from '@cantoo/pdf-lib';

export interface PdfFacts {
  pages: number;
  /** The size of the instructions that draw the pages, unpacked. Their text is part of it. Absent if it is unknown. */
  contentBytes?: number;
}

/** More text than this fills any model's context, so there is no need to unpack the rest. */
const MAX_CONTENT_BYTES = 16 * 2 ** 20;
const BLOCK_BYTES = 2 ** 16;

/** Undefined for a PDF that cannot be parsed. */
export async function readPdf(bytes: Buffer): Promise<PdfFacts | undefined> {
  try {
    // Without `throwOnInvalidObject`, the library writes a warning to the console and goes on.
    const options = { ignoreEncryption: true, updateMetadata: false, throwOnInvalidObject: true, parseSpeed: Infinity };
    const document = await PDFDocument.load(bytes, options);
    return {
      pages: document.getPageCount(),
      contentBytes: document.isEncrypted ? undefined : contentBytesOf(document),
    };
  } catch {
    return undefined;
  }
}

function contentBytesOf(document: PDFDocument): number | undefined {
  const { context } = document;
  const pages = document.getPages();
  const contents = pages.flatMap(({ node }) => {
    const streams = node.Contents();
    return streams instanceof PDFArray ? streams.asArray().map((one) => context.lookup(one)) : [streams];
  });
  // A form is content that pages share, such as a letterhead. Some programs put each whole page into one.
  const forms = context.enumerateIndirectObjects().flatMap(([, object]) => (isForm(object) ? [object] : []));

  let total = 0;
  for (const stream of [...contents, ...forms]) {
    total += stream instanceof PDFRawStream ? unpackedBytes(stream) : 0;
    if (total > MAX_CONTENT_BYTES) return undefined;
  }
  return total;
}

function isForm(object: PDFObject): boolean {
  return object instanceof PDFRawStream && object.dict.get(PDFName.of('Subtype')) === PDFName.of('Form');
}

/** Reads no more than a little past the limit, so that a small file cannot unpack to gigabytes. */
function unpackedBytes(stream: PDFRawStream): number {
  const decoded = decodePDFRawStream(stream);
  let bytes = 0;
  for (let block = decoded.getBytes(BLOCK_BYTES); block.length > 0; block = decoded.getBytes(BLOCK_BYTES)) {
    bytes += block.length;
    if (bytes > MAX_CONTENT_BYTES) break;
  }
  return bytes;
}
