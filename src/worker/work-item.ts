import type { Entry } from './entry.ts';
import type { KeyedCall } from './row-reader.ts';

/** One row's request on its way through the ledger and, unless it is known there, to the provider. */
export interface WorkItem extends KeyedCall {
  /** The row that shows the cost if this item is bought. */
  payer: string;
  /** Buy it again if the ledger holds a failure from another run. */
  retryFailure: boolean;
  /** It has probably failed before, so another failure says nothing about the endpoint. */
  suspect: boolean;
  /** Attempts used so far. It outlives a Lambda invocation, so that a row that always hangs does come to an end. */
  failures: number;
  /** Called once. Without an resolution, the worker stopped first. */
  done(resolution?: Resolution): void;
}

export interface Resolution {
  entry: Entry;
  /** False for a failure that was not billed, which a later run tries again. */
  recorded: boolean;
  /** False when the ledger had it already. */
  fresh: boolean;
}
