import type { FileUse } from '../job/template.ts';

/** What the `aws` commands need to know of a deployed construct, which publishes it as JSON in one stack output. */
export interface Deployment {
  format: 1;
  stateMachineArn: string;
  bucket: string;
  table: string;
  jobs: string[];
  /** For each job that takes other files than tables. Absent if there is none. */
  fileUses?: Record<string, FileUse>;
}

/** The description of that stack output. Its key is the construct's path followed by `Deployment`. */
export const DEPLOYMENT_OUTPUT = 'Read by the rowcall aws commands';

export const DEFAULT_STACK = 'Rowcall';

/** The top folders of the bucket. */
export const FOLDERS = { input: 'input', output: 'output', work: 'work', ledger: 'ledger' } as const;
