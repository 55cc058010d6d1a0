import type { Chunk } from './chunk.ts';
import { openJsonChunk } from './json-chunk.ts';

/** Opens a chunk's work file or a part of the output. The Parquet decoder is loaded only if the bytes are Parquet. */
export async function openChunk(bytes: Uint8Array): Promise<Chunk> {
  if (bytes[0] === '{'.charCodeAt(0)) return openJsonChunk(bytes);
  return (await import('./parquet-chunk.ts')).openParquetChunk(bytes);
}
