import type { Drift } from '../drift/drift.ts';
import type { Distribution } from '../stats/distribution.ts';
import type { Versioned } from '../stores/documents.ts';
import type { Rates } from '../tasks/task.ts';
import type { Tally } from './tally.ts';

/** What a run did. A resumed run's figures include its earlier commands. `fields` and `drift` need processed rows. */
export interface Summary extends Versioned, Tally, Partial<Review> {
  run: string;
  job: string;
  model: string | null;
  prompt_version: string | null;
  status: 'finished' | 'paused' | 'interrupted' | 'failed';
  /** Why the run paused or failed, and what to do about it. */
  cause?: string;
  /** ISO 8601. */
  started_at: string;
  ended_at: string;
  /** Set when only the first rows were taken. */
  limit?: number;
  /** ok + error + skipped + pending. */
  rows: number;
  /** Rows that a resume will do. */
  pending: number;
  /** The quota, per minute, as configured or learned. */
  rates?: Rates;
  /** Under `distill`, once the run has decided how to answer its rows. */
  distill?: Distillation;
  notes: string[];
}

export interface Distillation {
  /** With the summary's `cached`, these two make up the ok and error rows. */
  classifier_rows: number;
  model_rows: number;
  /** Why the large model was asked about every row, if it was. */
  reason?: string;
  /** Set if an earlier run's classifier was tried on this run's rows. */
  audit?: 'passed' | 'failed';
  /** How sure the certified bounds are. They are lower bounds, and null where there is no classifier. */
  confidence: number;
  agreement: { target: number; certified: number | null };
  recall?: { of: string; target: number; certified: number | null };
  /** The rows on which the bounds and `classes` were measured. */
  sampled: number;
  classes: ClassRecall[];
  /** Part of the summary's `cost_usd`. Null when the price is unknown. */
  embedding_cost_usd: number | null;
  /** What the classifier's rows would have cost, less the embedding. */
  saved_usd: number | null;
}

/** Of the sampled `rows` to which the large model gave this value, the share that would come out with it. */
export interface ClassRecall {
  field: string;
  value: unknown;
  rows: number;
  recall: number | null;
}

/** What a review adds to a run's summary. */
export interface Review {
  /** Error rows, as a share of ok and error rows. */
  error_rate: number;
  fields: Record<string, Distribution>;
  /** Empty when nothing moved. */
  drift: Drift[];
}
