import { type AwsUsage, awsCostOf } from '../../src/estimate/aws-overhead.ts';
import { Account, type AccountOptions, BUCKET, type Execution, type Upload } from './account.ts';

const RPM = 6000;
const ROWS_PER_FILE = 10;
/** What S3 takes under one prefix. */
const UPLOADS_PER_SECOND = 3500;

export function csvOf(label: string, rows = ROWS_PER_FILE): string {
  return `text\n${Array.from({ length: rows }, (_, row) => `${label} row ${row}\n`).join('')}`;
}

export type Measured = Account['peak'] & {
  seconds: number;
  /** From the first upload to the last summary. */
  quotaShare: number;
  runs: number;
  waits: number;
  usage: AwsUsage;
  usd: number;
  peakWriteUnits: number;
  throttledShare: number;
};

/** Throws unless every run finished, and each row was bought and counted once. */
function measure(account: Account, rows: number, ms: number): Measured {
  const { executions, provider, usage, peak, table, waits } = account;
  const summaries = [...executions.values()].map(({ summary }) => summary);
  const stopped = summaries.find((summary) => summary?.status !== 'finished');
  const ok = summaries.reduce((sum, summary) => sum + (summary?.ok ?? 0), 0);
  if (stopped || ok !== rows || provider.answered !== rows) {
    throw new Error(`Of ${rows} rows, ${ok} are ok and ${provider.answered} were bought. ${stopped?.cause ?? ''}`);
  }
  return {
    ...peak,
    seconds: ms / 1000,
    quotaShare: rows / ((RPM * ms) / 60_000),
    runs: executions.size,
    waits,
    usage: usage.main,
    usd: awsCostOf(usage.main),
    peakWriteUnits: table.peakWriteUnits,
    throttledShare: provider.throttled / rows,
  };
}

/** One submitted run on a prefix. */
export async function prefix(
  files: number,
  rowsPerFile: number,
  options: AccountOptions = {},
): Promise<Measured & Pick<Execution, 'invocations'> & { workFilesLeft: number }> {
  const account = new Account({ rpm: RPM, ...options });
  for (let file = 0; file < files; file++) {
    account.bucket.write(`s3://${BUCKET}/lake/${file}.csv`, csvOf(`file ${file}`, rowsPerFile));
  }
  const { invocations } = account.start({ job: 'main', run: 'run', inputs: [`s3://${BUCKET}/lake/`] }) as Execution;
  const measured = measure(account, files * rowsPerFile, await account.settle());
  return { ...measured, invocations, workFilesLeft: account.bucket.keysIn(`s3://${BUCKET}/work/main/sources`).length };
}

export interface Uploaded extends Measured {
  secondsToFirstCall: number;
  /** From each upload to the summary of the run that its trace names, in the order of the uploads. */
  lagSeconds: number[];
}

/** Uploads of ten rows at a steady rate, by default as fast as S3 takes them. */
export async function uploads(count: number, perSecond = UPLOADS_PER_SECOND, latencyMs = 2000): Promise<Uploaded> {
  const account = new Account({ rpm: RPM, latencyMs });
  const { clock } = account;
  const [startedAt, sent] = [clock.now(), [] as Upload[]];
  const ms = await account.settle(async () => {
    for (let file = 0; file < count; file++) {
      const earlyMs = startedAt + (1000 * file) / perSecond - clock.now();
      if (earlyMs > 0) await clock.sleep(earlyMs);
      sent.push(account.upload(`${file}.csv`, csvOf(`file ${file}`)));
    }
  });
  return {
    ...measure(account, count * ROWS_PER_FILE, ms),
    secondsToFirstCall: ((account.provider.firstCallAt as number) - startedAt) / 1000,
    lagSeconds: sent.map((upload) => ((account.executionOf(upload) as Required<Execution>).endedAt - upload.at) / 1000),
  };
}

/** What one more upload takes of a follower that has seen `earlier` ones. */
export async function follower(earlier: number): Promise<{ s3Reads: number; rows: number | undefined }> {
  const account = new Account({ hasFollower: true });
  for (let file = 0; file < earlier; file++) account.upload(`${file}.csv`, csvOf(`file ${file}`));
  await account.settle();
  const before = account.usage.second.s3Reads;
  account.upload('last.csv', csvOf('last'));
  await account.settle();
  const bought = account.provider.answered;
  if (bought !== 2 * ROWS_PER_FILE * (earlier + 1)) throw new Error(`The two jobs bought ${bought} rows.`);
  return {
    s3Reads: account.usage.second.s3Reads - before,
    rows: [...account.executions.values()].at(-1)?.summary?.rows,
  };
}
