/** What workers share in order to act as one: a bucket for each quota, and notes. */
export interface QuotaStore {
  /**
   * The bucket is the time at which the quota is next free. This moves it on by `ms` in one atomic addition and
   * returns where the reserved slice starts. A bucket that lies more than `BUCKET_GRACE_MS` behind `now` starts at `now`.
   * If the network repeats the addition, a slice is wasted, but none is ever handed out twice.
   */
  reserve(name: string, ms: number, now: number): Promise<ReservedSlice>;
  read(name: string): Promise<Note | undefined>;
  /** Replaces the note if it is still at `revision` (0 for none yet), and tells whether it did. */
  write(name: string, text: string, revision: number): Promise<boolean>;
}

/** A small JSON record that workers share under a name, such as a run's pause or the spend so far. */
export interface Note {
  text: string;
  /** Starts at 1 and grows by 1 with each write. */
  revision: number;
}

export interface ReservedSlice {
  startsAt: number;
  /** How far the bucket lay behind `now` if it was restarted, else 0. A new bucket lay at time 0. */
  idleMs: number;
  /** The note of the same name, which comes with the reply at no cost. */
  note: Note | undefined;
}

/** Long enough to cover a round trip to the store, so that a lone worker loses no quota between its slices. */
export const BUCKET_GRACE_MS = 100;
