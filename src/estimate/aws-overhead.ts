/** What a run costs on AWS besides its calls, at list prices in us-east-1. Storage and logs are left out. */

/** US dollars for one of each. Lambda is on Arm, and DynamoDB on demand. */
const PRICES = {
  transitions: 0.025 / 1e3,
  invocations: 0.2 / 1e6,
  gigabyteSeconds: 0.0000133334,
  readUnits: 0.125 / 1e6,
  writeUnits: 0.625 / 1e6,
  s3Reads: 0.0004 / 1e3,
  s3Writes: 0.005 / 1e3,
};

export const WORKER_GIGABYTES = 1769 / 1024;
/** A ledger entry beyond this is compressed and kept in S3. */
const MAX_ITEM_KILOBYTES = 16;
/** A busy worker reserves slices of the quota, renews its lease and looks for a pause. */
const WRITES_PER_WORKER_SECOND = 10;

export type AwsUsage = Record<keyof typeof PRICES, number>;

export interface RunShape {
  /** Rows that are looked up in the ledger. */
  lookups: number;
  /** Rows that are bought and recorded. */
  answers: number;
  answerBytes: number;
  chunks: number;
  /** Summed over the workers. */
  workerSeconds: number;
}

export function awsUsageOf({ lookups, answers, answerBytes, chunks, workerSeconds }: RunShape): AwsUsage {
  const invocations = 3 + chunks + workerSeconds / 900;
  const kilobytes = Math.ceil((answerBytes + 400) / 1024);
  const overflows = kilobytes > MAX_ITEM_KILOBYTES;
  return {
    transitions: 5 + 4 * invocations,
    invocations,
    gigabyteSeconds: workerSeconds * WORKER_GIGABYTES,
    readUnits: lookups + workerSeconds,
    // A claim, then the entry.
    writeUnits: answers * (1 + (overflows ? 1 : kilobytes)) + workerSeconds * WRITES_PER_WORKER_SECOND,
    s3Reads: 20 + 12 * chunks,
    // A work file, a part and a receipt for each chunk.
    s3Writes: 15 + 3 * chunks + (overflows ? answers : 0),
  };
}

export function awsCostOf(usage: AwsUsage): number {
  return Object.entries(PRICES).reduce((sum, [name, price]) => sum + price * usage[name as keyof AwsUsage], 0);
}
