// All that the rest of rowcall may import from this folder. Encodings, pages and hyparquet stay behind it.
import type { ByteSource, ParquetFile } from './read/read-parquet.ts';

export type { Chunk } from './chunk.ts';
export { encodeCellChunk } from './json-chunk.ts';
export { openChunk } from './open-chunk.ts';
export { readPart, streamAdded, streamPart, writePart } from './part.ts';
export { ColumnError } from './read/column-error.ts';
export { writeParquet } from './write/write-parquet.ts';
export type { ParquetFile };

/** Opens a Parquet file of any size. The decoder is loaded here, so a run on CSV or JSON never pays for it. */
export async function openParquet(source: ByteSource): Promise<ParquetFile> {
  return (await import('./read/read-parquet.ts')).openParquet(source);
}
