import type { Versioned } from '../stores/documents.ts';
import { type QuotaContext, updateNote } from '../stores/notes.ts';

/** Until when each worker holds its seat. */
interface Seats extends Versioned {
  taken: Record<string, number>;
}

export const SEAT_MS = 60_000;

/**
 * Takes or renews a seat, which is the right to work on a job, and returns false if all are taken. A job has as many
 * seats as it takes workers to fill its quota, however many runs it has. A worker without a seat waits in the state
 * machine, where waiting is free.
 */
export async function takeSeat(context: QuotaContext, name: string, owner: string, seats: number): Promise<boolean> {
  const { taken } = await updateNote<Seats>(context, name, (stored) => {
    const now = context.clock.now();
    const others = othersSeated(stored, owner, now);
    const seated = stored?.taken[owner] !== undefined || others.length < seats;
    return { format: 1, taken: Object.fromEntries(seated ? [...others, [owner, now + SEAT_MS]] : others) };
  });
  return owner in taken;
}

export async function leaveSeat(context: QuotaContext, name: string, owner: string): Promise<void> {
  await updateNote<Seats>(context, name, (stored) => ({
    format: 1,
    taken: Object.fromEntries(othersSeated(stored, owner, context.clock.now())),
  }));
}

function othersSeated(seats: Seats | undefined, owner: string, now: number): [string, number][] {
  return Object.entries(seats?.taken ?? {}).filter(([other, until]) => other !== owner && until > now);
}
