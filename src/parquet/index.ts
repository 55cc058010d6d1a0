// All that the rest of rowcall may import from this folder. Encodings, pages and hyparquet stay behind it.
import type { ByteSource } from '../table/stored-file.ts';
import type { ParquetFile } from './read/read-parquet.ts';

export type { Chunk } from './chunk.ts';
export { encodeCellChunk } from './json-chunk.ts';
export { openChunk } from './open-chunk.ts';
export { readPart, streamAdded, streamChunks, streamPart, writePart } from './part.ts';
export { ColumnError } from './read/column-error.ts';
export { type ColumnData, streamParquet, writeParquet } from './write/write-parquet.ts';

/** Opens a Parquet file of any size. The decoder is loaded here, so a run on CSV or JSON never pays for it. */
export async function openParquet(source: ByteSource): Promise<ParquetFile> {
  return (await import('./read/read-parquet.ts')).openParquet(source);
}

/** Avro shares this codec with Parquet. `length` is that of the unpacked bytes. */
export async function unpackSnappy(packed: Uint8Array, length: number): Promise<Uint8Array> {
  return (await (await import('./encoding/hyparquet.ts')).loadDecoder()).decompress(packed, length, 'SNAPPY');
}
