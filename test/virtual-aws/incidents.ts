// What can go wrong among gathered uploads. Each function returns what a user would then find.

import { requestOf } from '../../src/aws/execution.ts';
import { waitingFolder } from '../../src/aws/intake/cloud.ts';
import { seededRandom } from '../../src/simulator/provider/random.ts';
import { arrivalsFile, type RunArrivals } from '../../src/steps/arrivals.ts';
import { type Progress, readProgress } from '../../src/steps/progress.ts';
import { Account, type AccountOptions, BUCKET, type Execution, type Upload } from './account.ts';
import { csvOf } from './workloads.ts';

interface Fate {
  run: string | undefined;
  status: string | undefined;
  cause: string | undefined;
}

function fateOf(account: Account, upload: Upload): Fate {
  const { summary } = account.executionOf(upload) ?? {};
  return { run: summary?.run, status: summary?.status, cause: summary?.cause };
}

/** The names of the sources that have a whole part in a job's output, once for each part. */
function partsOf({ bucket }: Account, job: string): string[] {
  const keys = bucket.keysIn(`s3://${BUCKET}/output/${job}`);
  return keys.flatMap((uri) => /\/part-(\w+)_\w{12}-\w{12}-\d+\.parquet$/.exec(uri)?.[1] ?? []);
}

function goodFiles(account: Account, count: number): Upload[] {
  return Array.from({ length: count }, (_, file) => account.upload(`good${file}.csv`, csvOf(`file ${file}`)));
}

/** Uploads the files after 20 good ones and before 20 more. A file without a body is deleted at once. */
export async function amongGoodFiles(
  files: Record<string, string | null>,
  options: AccountOptions = {},
): Promise<{ good: Fate[]; bad: Fate[]; parts: string[]; bought: number }> {
  const account = new Account({ rpm: 600, ...options });
  const good = goodFiles(account, 20);
  const bad = Object.entries(files).map(([name, body]) => {
    const upload = account.upload(name, body ?? csvOf(name));
    if (body === null) account.bucket.remove(`s3://${BUCKET}/input/main/${name}`);
    return upload;
  });
  for (let file = 20; file < 40; file++) good.push(account.upload(`zgood${file}.csv`, csvOf(`file ${file}`)));
  await account.settle();
  return {
    good: good.map((upload) => fateOf(account, upload)),
    bad: bad.map((upload) => fateOf(account, upload)),
    parts: partsOf(account, 'main'),
    bought: account.provider.answered,
  };
}

/** A file whose rows fail pauses a run in which all others are whole. Later it is mended. `bought` is before that. */
export async function followerOfPausedRun(): Promise<{ status?: string; bought: number; followerParts: number }> {
  const account = new Account({ rpm: 600, hasFollower: true });
  goodFiles(account, 20);
  const bad = account.upload('last.csv', csvOf('poison', 300));
  await account.settle();
  const [{ status }, bought] = [fateOf(account, bad), account.provider.answered];
  account.upload('last.csv', csvOf('mended'));
  await account.settle();
  return { status, bought, followerParts: partsOf(account, 'second').length };
}

/** Every event comes three times: twice at once, and again when all is over. */
export async function repeatedEvents(): Promise<{ rows: number; laterRuns: number; listed: number }> {
  const account = new Account();
  const uploads = goodFiles(account, 30);
  for (const upload of uploads) upload.announce();
  await account.settle();
  const executions = [...account.executions.values()];
  for (const upload of uploads) upload.announce();
  await account.settle();
  const arrivalsOf = ({ input }: Execution): number =>
    account.bucket.json<RunArrivals>(arrivalsFile(`s3://${BUCKET}/output/main`, input.run))?.arrivals.length ?? 1;
  return {
    rows: executions.reduce((sum, { summary }) => sum + (summary?.rows ?? 0), 0),
    laterRuns: account.executions.size - executions.length,
    listed: executions.reduce((sum, execution) => sum + arrivalsOf(execution), 0),
  };
}

/** The runs pause for lack of credit, and are resumed. A follower has to get all their rows. */
export async function pausedAndResumed(): Promise<{
  paused: Fate[];
  resumed: Fate[];
  parts: number[];
  bought: number;
}> {
  const account = new Account({ hasFollower: true });
  account.provider.hasCredit = false;
  const uploads = goodFiles(account, 30);
  await account.settle();
  const paused = uploads.map((upload) => fateOf(account, upload));
  account.provider.hasCredit = true;
  const resumes = [...account.executions.values()].map(({ input }) => account.start({ ...input, attempt: 2 }));
  await account.settle();
  return {
    paused,
    resumed: resumes.map((resume) => ({
      run: resume?.summary?.run,
      status: resume?.summary?.status,
      cause: undefined,
    })),
    parts: ['main', 'second'].map((job) => partsOf(account, job).length),
    bought: account.provider.answered,
  };
}

/** Some uploads are replaced by other bytes. A follower must lose their old rows. */
export async function replacedUploads(): Promise<{ parts: number[]; followerRows: number }> {
  const account = new Account({ hasFollower: true });
  goodFiles(account, 30);
  await account.settle();
  const before = account.executions.size;
  for (let file = 0; file < 5; file++) account.upload(`good${file}.csv`, csvOf(`mended ${file}`));
  await account.settle();
  const later = [...account.executions.values()].slice(before).filter(({ input }) => input.job === 'second');
  return {
    parts: ['main', 'second'].map((job) => partsOf(account, job).length),
    followerRows: later.reduce((sum, { summary }) => sum + (summary?.rows ?? 0), 0),
  };
}

/** Uploads come at odd moments, some of them bad, while the functions that hand them on are killed again and again. */
export async function amongKills(
  seed: number,
): Promise<{ statuses: unknown[]; parts: number[]; bought: number; waiting: string[]; kills: number }> {
  const account = new Account({ hasFollower: true, killChance: 0.01, seed });
  const [uploads, random] = [[] as Upload[], seededRandom(seed)];
  await account.settle(async () => {
    for (let file = 0; file < 12; file++) {
      await account.clock.sleep(20_000 * random() ** 6);
      uploads.push(account.upload(`${file}.csv`, file % 6 === 5 ? 'body\nwords\n' : csvOf(`file ${file}`, 2)));
      if (random() < 0.2) uploads[Math.floor(random() * uploads.length)]?.announce();
    }
  });
  return {
    statuses: uploads.map((upload) => fateOf(account, upload).status),
    parts: ['main', 'second'].map((job) => partsOf(account, job).length),
    bought: account.provider.answered,
    waiting: ['main', 'second'].flatMap((job) => account.bucket.keysIn(waitingFolder(BUCKET, job))),
    kills: account.kills,
  };
}

/** What one look at the progress of a run of 100 files finds after 8 s, how many listings it takes, and a last look. */
export async function watchedPrefix(): Promise<{ progress: Progress | undefined; listings: number; last?: Progress }> {
  const account = new Account();
  for (let file = 0; file < 100; file++) account.bucket.write(`s3://${BUCKET}/lake/${file}.csv`, csvOf(`file ${file}`));
  const input = { job: 'main', run: 'run', inputs: [`s3://${BUCKET}/lake/`] };
  account.start(input);
  // The other job's counters are unused.
  const usage = account.usage.second;
  let progress: Progress | undefined;
  await account.settle(async () => {
    await account.clock.sleep(8000);
    progress = await readProgress(account.bucket.client(usage), requestOf(BUCKET, input));
  });
  const listings = usage.s3Writes;
  let last: Progress | undefined;
  await account.settle(async () => {
    last = await readProgress(account.bucket.client(usage), requestOf(BUCKET, input));
  });
  return { progress, listings, last };
}

/** Goes on from documents that an earlier release stored: it resumes the run `paused`, which finds an upload waiting. */
export async function storedEarlier(documents: Record<string, object>): Promise<string[]> {
  const account = new Account();
  for (const [key, stored] of Object.entries(documents))
    account.bucket.write(`s3://${BUCKET}/${key}`, JSON.stringify(stored));
  for (const name of ['waiting', 'taken']) account.bucket.write(`s3://${BUCKET}/input/main/${name}.csv`, csvOf(name));
  account.start({ job: 'main', run: 'paused', inputs: [], gathered: true, attempt: 2 });
  await account.settle();
  return partsOf(account, 'main');
}
