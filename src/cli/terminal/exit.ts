/** A run's status is also its key here. */
export const EXIT = { finished: 0, failed: 1, invalid: 2, paused: 3, gate: 4, interrupted: 130 } as const;
