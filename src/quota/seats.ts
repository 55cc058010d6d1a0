import { randomBytes } from 'node:crypto';
import type { Versioned } from '../stores/documents.ts';
import { type QuotaContext, updateNote } from '../stores/notes.ts';

/** Until when each worker holds its seat. */
interface Seats extends Versioned {
  taken: Record<string, number>;
}

const SEAT_MS = 60_000;
/**
 * DynamoDB bills a write by the item's size, and limits the writes to one item. So a job's seats are spread over small
 * notes.
 */
const SEATS_PER_NOTE = 16;

/** The right to work on a job. */
export interface Seat {
  /** Call it every few seconds. It renews the seat when that is due. */
  keep(): Promise<void>;
  leave(): Promise<void>;
}

/**
 * Takes a seat, unless all are taken. A job has as many seats as it takes workers to fill its quota, however many runs
 * it has. A worker without a seat waits in the state machine, where it holds no function.
 */
export async function takeSeat(context: QuotaContext, name: string, seats: number): Promise<Seat | undefined> {
  const owner = randomBytes(9).toString('base64url');
  const notes = Math.ceil(seats / SEATS_PER_NOTE);
  const first = Math.floor(context.random() * notes);
  for (let tried = 0; tried < notes; tried++) {
    const index = (first + tried) % notes;
    // Workers of 0.1.0 all sit in the note with the plain name.
    const note = index === 0 ? name : `${name}:${index}`;
    const size = Math.min(SEATS_PER_NOTE, seats - index * SEATS_PER_NOTE);
    if (await sit(context, note, owner, size)) return seatIn(context, note, owner);
  }
  return undefined;
}

function seatIn(context: QuotaContext, note: string, owner: string): Seat {
  const { clock } = context;
  let renewedAt = clock.now();
  return {
    async keep() {
      if (clock.now() - renewedAt < SEAT_MS / 3) return;
      renewedAt = clock.now();
      await sit(context, note, owner, Infinity);
    },
    async leave() {
      await updateNote<Seats>(context, note, (stored) => ({
        format: 1,
        taken: Object.fromEntries(othersSeated(stored, owner, clock.now())),
      }));
    },
  };
}

/** Takes or renews a seat in one note. Returns false if others hold all `size` of them. */
async function sit(context: QuotaContext, note: string, owner: string, size: number): Promise<boolean> {
  const { taken } = await updateNote<Seats>(context, note, (stored) => {
    const now = context.clock.now();
    const others = othersSeated(stored, owner, now);
    const seated = stored?.taken[owner] !== undefined || others.length < size;
    return { format: 1, taken: Object.fromEntries(seated ? [...others, [owner, now + SEAT_MS]] : others) };
  });
  return owner in taken;
}

function othersSeated(seats: Seats | undefined, owner: string, now: number): [string, number][] {
  return Object.entries(seats?.taken ?? {}).filter(([other, until]) => other !== owner && until > now);
}
