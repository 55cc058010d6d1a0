/** Exit statuses. Each status of a run is a key, so `EXIT[summary.status]` works. */
export const EXIT = { finished: 0, failed: 1, invalid: 2, paused: 3, gate: 4, interrupted: 130 } as const;
