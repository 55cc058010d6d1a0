import { readChunks as read } from '../../../src/input/read.ts';

// The histories are bundled with this file between the split step and the readers. A real chunk has 500 rows or more,
// which would make a file of several chunks too slow to play with.

export const readChunks: typeof read = (objects, file, options) =>
  read(objects, file, { ...options, rowsPerChunk: () => 3 });
