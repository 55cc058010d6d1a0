import type { ChunkPointer, WorkUnit } from '../request.ts';

/** A unit travels in a state of at most 256 KiB, and a pointer takes up to 200 bytes. */
const MAX_CHUNKS = 500;

/** As with a file's chunks, the first units are small, so that a small run is spread over several workers. */
function rowsPerUnit(rowsSoFar: number): number {
  return rowsSoFar < 4000 ? 500 : 2000;
}

/** Packs chunks, in their order, into units of enough rows to keep a worker busy. */
export function toUnits(pointers: ChunkPointer[]): WorkUnit[] {
  const units: ChunkPointer[][] = [];
  let rowsSoFar = 0;
  let room = 0;
  for (const pointer of pointers) {
    const { rows = Infinity } = pointer;
    const last = units.at(-1);
    if (last && rows <= room && last.length < MAX_CHUNKS) last.push(pointer);
    else {
      units.push([pointer]);
      room = rowsPerUnit(rowsSoFar);
    }
    room -= rows;
    rowsSoFar += rows;
  }
  return units.map((chunks) => (chunks.length === 1 ? (chunks[0] as ChunkPointer) : { chunks }));
}
