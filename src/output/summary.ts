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
  notes: string[];
}

/** What a review adds to a run's summary. */
export interface Review {
  /** Error rows, as a share of ok and error rows. */
  error_rate: number;
  fields: Record<string, Distribution>;
  /** Empty when nothing moved. */
  drift: Drift[];
}
