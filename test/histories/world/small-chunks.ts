import { readChunks as read } from '../../../src/input/read.ts';
import type { WorkUnit } from '../../../src/steps/request.ts';
import { toUnits as pack } from '../../../src/steps/split/units.ts';

// The histories are bundled with this file in place of two that the split step imports. A real chunk or unit of work
// has 500 rows or more, which would make a run with several of them too slow to play.

export const readChunks: typeof read = (objects, file, options) =>
  read(objects, file, { ...options, rowsPerChunk: () => 3 });

/** Each row counts as a hundred, so a unit holds up to five. */
export const toUnits: typeof pack = (pointers) => {
  const enlarged = pointers.map((pointer) => ({ ...pointer, rows: pointer.rows && pointer.rows * 100 }));
  const left = [...pointers];
  return pack(enlarged).flatMap<WorkUnit>((unit) =>
    'chunks' in unit ? { chunks: left.splice(0, unit.chunks.length) } : left.splice(0, 1),
  );
};
