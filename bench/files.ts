import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { formatCount } from '../src/format.ts';
import { openVirtualAws, type VirtualAws } from '../test/virtual-aws/play.ts';
import type { Measured } from '../test/virtual-aws/workloads.ts';
import { type Figure, jobFor, percent, prepareRun, shortMessage, timedRun, withProvider } from './harness.ts';

const LOCAL = { rows: 15_000, files: 3000, latencyMs: 350 };

export async function* localFiles(): AsyncGenerator<Figure> {
  const { rows, files, latencyMs } = LOCAL;
  const secondsFor = (count: number): Promise<number> =>
    withProvider({ latencyMs }, async (provider, folder) => {
      const args = prepareRun(folder, jobFor(provider), 0);
      mkdirSync(join(folder, 'files'));
      for (let file = 0; file < count; file++) {
        const ids = Array.from({ length: rows / count }, (_, row) => (file * rows) / count + row);
        const lines = ids.map((id) => `${id},${shortMessage(id)}\n`);
        writeFileSync(join(folder, 'files', `${file}.csv`), `id,message\n${lines.join('')}`);
      }
      return (await timedRun(args.with(args.indexOf('run') + 1, join(folder, 'files')), rows)).seconds;
    });
  const [one, many] = [await secondsFor(1), await secondsFor(files)];
  yield {
    workload: `One machine, real time: ${formatCount(rows)} rows at ${latencyMs} ms in ${formatCount(files)} files`,
    result: `${many.toFixed(1)} s, against ${one.toFixed(1)} s in one file`,
    target: '≤ 2 times',
    met: many <= 2 * one,
  };
}

export const smallPrefix = onVirtualAws(async ({ play }) => {
  const [one, many] = [await play('prefix', 1, 3000), await play('prefix', 300, 10)];
  return {
    workload: 'A prefix of 300 files of 10 rows',
    result: `${many.seconds.toFixed(0)} s, against ${one.seconds.toFixed(0)} s in one file; ${share(many)}`,
    target: '≤ 1.25 times',
    met: many.seconds <= 1.25 * one.seconds,
  };
});

export const largePrefix = onVirtualAws(async ({ play }) => {
  const run = await play('prefix', 100_000, 1);
  const { split, finish } = run.invocations;
  return {
    workload: 'A prefix of 100,000 files of 1 row',
    result: `${minutes(run)}, ${share(run)}; invocations of split: ${split}, of finish: ${finish}; ${cost(run, 100_000)}`,
    target: 'one run',
    met: run.runs === 1,
  };
});

export const loneUpload = onVirtualAws(async ({ play }) => {
  const run = await play('uploads', 1);
  return {
    workload: 'A lone upload',
    result: `first call after ${run.secondsToFirstCall.toFixed(1)} s; ${cost(run, 1)}`,
    target: '≤ 5 s',
    met: run.secondsToFirstCall <= 5,
  };
});

export const hourOfUploads = steadyUploads(1, 'an hour');
export const dayOfUploads = steadyUploads(24, 'a day');

function steadyUploads(hours: number, span: string): () => AsyncGenerator<Figure> {
  return onVirtualAws(async ({ play }) => {
    const run = await play('uploads', 3600 * hours, 1, 5000);
    const longest = (lags: number[]): number => lags.reduce((most, lag) => Math.max(most, lag));
    const [first, last, all] = [run.lagSeconds.slice(0, 600), run.lagSeconds.slice(-600), run.lagSeconds].map(longest);
    const lag = `${first?.toFixed(0)} s in the first ten minutes and ${last?.toFixed(0)} s in the last`;
    return {
      workload: `An upload a second for ${span}, calls of 5 s`,
      result: `from upload to summary at most ${lag}; ${formatCount(run.runs)} runs; ${cost(run, 3600 * hours)}`,
      target: 'never over 60 s',
      met: (all as number) <= 60,
    };
  });
}

export const burstOfUploads = onVirtualAws(async ({ play }) => {
  const run = await play('uploads', 10_000);
  const counts = `${run.runs} runs, at most ${run.openMapRuns} open Map Runs, ${formatCount(run.waits)} billed waits`;
  return {
    workload: '10,000 uploads at once',
    result: `${minutes(run)}, ${share(run)}; ${counts}; ${cost(run, 10_000)}`,
    target: '≥ 90%, < 100 open',
    met: run.quotaShare >= 0.9 && run.openMapRuns < 100,
  };
});

export const cascade = onVirtualAws(async ({ play }) => {
  const [early, late] = [await play('follower', 10), await play('follower', 1000)];
  return {
    workload: "A cascade's follower, for one more upload",
    result: `${early.s3Reads} S3 reads after 10 uploads and ${late.s3Reads} after 1,000; it counts ${late.rows} rows`,
    target: 'flat',
    met: late.s3Reads <= early.s3Reads && late.rows === early.rows,
  };
});

function onVirtualAws(measure: (aws: VirtualAws) => Promise<Figure>): () => AsyncGenerator<Figure> {
  return async function* () {
    const aws = await openVirtualAws();
    yield await measure(aws).finally(aws.close);
  };
}

function share({ quotaShare }: Measured): string {
  return `${percent(quotaShare, 0)} of the quota`;
}

function minutes({ seconds }: Measured): string {
  return `${(seconds / 60).toFixed(1)} minutes`;
}

function cost({ usd }: Measured, files: number): string {
  return `$${((1000 * usd) / files).toFixed(3)} for 1,000 files`;
}
