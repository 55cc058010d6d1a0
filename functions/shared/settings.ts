import type { Job } from '../../src/job/job.ts';
import { MAX_VARCHAR_BYTES } from '../../src/warehouse/redshift.ts';

/**
 * What the construct knows at synthesis. It travels as a file beside the handlers, since one prompt can outgrow
 * Lambda's 4 KB of environment. A job's `module` is a path relative to that file.
 */
export interface Settings {
  jobs: DeployedJob[];
  maxWorkers?: number;
  ledgerTtlDays?: number;
  athenaDatabase?: string;
}

export interface DeployedJob {
  job: Job;
  follows?: string;
  /** The arguments of its function for each warehouse, if it has one. */
  redshiftColumns?: string[];
  snowflakeColumns?: string[];
  sparkColumns?: string[];
}

export type Warehouse = 'redshift' | 'snowflake' | 'spark';

export const SETTINGS_FILE = 'settings.json';

/** What only the deployment knows. */
export interface Variables {
  ROWCALL_BUCKET: string;
  ROWCALL_TABLE: string;
  ROWCALL_SECRET: string;
  /** The role that Bedrock assumes for a batch, if any job needs one. */
  ROWCALL_BATCH_ROLE?: string;
  /** Known only to `start`; in a step it would make the template circular. */
  ROWCALL_STATE_MACHINE?: string;
  /** Their names, with spaces between. Set where a job has a `| file`. */
  ROWCALL_READABLE_BUCKETS?: string;
  /** The job of a warehouse's function. */
  ROWCALL_JOB?: string;
  /** The function that answers the batches that come through Snowflake's gateway. */
  ROWCALL_SNOWFLAKE_WORKER?: string;
}

/** Where Bedrock reads and writes batch files. They expire after 30 days. */
export const BATCH_FOLDER = 'work/_batches';

/** Snowflake's batches and their replies. They expire after a day. */
export const SNOWFLAKE_FOLDER = 'work/_snowflake';

export const METRIC_NAMESPACE = 'Rowcall';

export type MetricName =
  | 'ChunksDone'
  | 'WaitSeconds'
  | 'RowsOk'
  | 'RowsError'
  | 'RowsSkipped'
  | 'RowsCached'
  | 'Calls'
  | 'CostUsd'
  | 'RunsFinished'
  | 'RunsPaused'
  | 'RunsFailed'
  | 'DriftFlags';

/** A job's name as SQL takes it. */
export function sqlName(job: string): string {
  return job.toLowerCase().replaceAll('-', '_');
}

/** The id or ARN of a job's model, if Bedrock serves it. */
export function bedrockModelOf(job: Job): string | undefined {
  return job.model?.match(/^bedrock\/(.+)/i)?.[1];
}

/** Few enough rows for their answers to fit in Lambda's reply of 6 MB. An embedding is assumed to fill a VARCHAR. */
export function batchRowsOf({ embed, maxTokens = 0 }: Job): number {
  const bytes = embed === undefined ? Math.min(Math.max(6 * maxTokens, 6000), MAX_VARCHAR_BYTES) : MAX_VARCHAR_BYTES;
  return Math.floor(6_000_000 / bytes);
}
