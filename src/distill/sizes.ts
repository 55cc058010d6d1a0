// How many rows each sample takes. A larger one costs its own rows and saves a share of all the others, so the best
// size grows with the square root of the input.

/** The chance that a certificate is wrong. */
export const RISK = 0.05;
/** The rows among which those to train on are chosen. All of them are embedded, and held in memory. */
export const MAX_POOL_ROWS = 12_000;
/** How far the check sample may grow in order to find enough rows of a rare class. */
export const MAX_RECALL_ROWS = 30_000;
const MAX_TRAINING_ROWS = 4000;

export function trainingRows(rows: number, classes: number): number {
  return Math.ceil(Math.min(MAX_TRAINING_ROWS, Math.sqrt(rows) * (8 + 1.5 * Math.log2(Math.max(2, classes)))));
}

/**
 * How many rows a threshold is certified on: enough that `agreement` allows between 10 and 250 disagreements among
 * them.
 */
export function checkRows(rows: number, agreement: number): number {
  const disagreements = Math.min(250, Math.max(10, 1.5 * Math.sqrt(rows * (1 - agreement))));
  return Math.round(disagreements / (1 - agreement));
}

/** Whether the samples would leave at least half of the rows. With a classifier at hand, none is needed to train. */
export function hasEnoughRows(rows: number, agreement: number, hasClassifier: boolean): boolean {
  return rows >= 2 * (checkRows(rows, agreement) + (hasClassifier ? 0 : trainingRows(rows, 2)));
}
