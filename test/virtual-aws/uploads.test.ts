import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { PROJECT } from '../support/scratch.ts';
import { openVirtualAws } from './play.ts';

let aws;
beforeAll(async () => {
  aws = await openVirtualAws();
}, 60_000);
afterAll(() => aws.close());

const distinct = (fates, key) => [...new Set(fates.map((fate) => fate[key]))];

describe('a prefix', { tags: ['slow'] }, () => {
  test('of many small files takes little longer than one file, and leaves no chunks', async () => {
    const [one, many] = [await aws.play('prefix', 1, 3000), await aws.play('prefix', 300, 10)];
    expect(many.seconds / one.seconds).toBeLessThan(1.25);
    expect([one.workFilesLeft, many.workFilesLeft]).toEqual([0, 0]);
  });

  test('of many small files shows its progress with one listing, and keeps it when its receipts are removed', async () => {
    const { progress, listings, last } = await aws.play('watchedPrefix');
    expect(progress).toMatchObject({ stage: 'calling', rows: 1000 });
    expect(progress.done).toBeGreaterThan(100);
    expect(listings).toBe(1);
    expect(last).toMatchObject({ rows: 1000, done: 1000, ok: 1000 });
  });

  test('that split and finish cannot visit in one invocation is done in several', async () => {
    const { invocations } = await aws.play('prefix', 500, 1, { timeoutMs: 2000 });
    expect(invocations.split).toBeGreaterThan(2);
    expect(invocations.finish).toBeGreaterThan(1);
  });
});

describe('uploads', { tags: ['slow'] }, () => {
  test('a lone one makes its first call within two seconds, and never waits', async () => {
    const { secondsToFirstCall, waits } = await aws.play('uploads', 1);
    expect(secondsToFirstCall).toBeLessThan(2);
    expect(waits).toBe(0);
  });

  test('one a second builds no backlog', async () => {
    const { lagSeconds } = await aws.play('uploads', 120, 1, 5000);
    expect(Math.max(...lagSeconds)).toBeLessThan(20);
  });

  test('hundreds at once share a few runs, which fill the quota', async () => {
    const { runs, quotaShare } = await aws.play('uploads', 400);
    expect(runs).toBeLessThan(5);
    expect(quotaShare).toBeGreaterThan(0.65);
  });

  test('each is in one run, however often its event comes', async () => {
    expect(await aws.play('repeatedEvents')).toEqual({ rows: 300, listed: 30, laterRuns: 0 });
  });

  test('a bad file fails in a run of its own, and those gathered with it finish together', async () => {
    const { good, bad, parts, bought } = await aws.play('amongGoodFiles', {
      'no-column.csv': 'body\nwords\n',
      'broken.parquet': 'PAR1 and no more',
      'clash.csv': 'text,response\na,b\n',
      'deleted.csv': null,
    });
    expect(distinct(good, 'status')).toEqual(['finished']);
    expect(distinct(good, 'run')).toHaveLength(2);
    expect(bad).toMatchObject(
      [/no-column\.csv/, /broken\.parquet/, /clash\.csv.*result column/, /deleted\.csv.*no such file/].map((cause) => ({
        status: 'failed',
        cause: expect.stringMatching(cause),
      })),
    );
    expect([parts.length, bought]).toEqual([40, 400]);
  });

  test('a file whose rows pause the run does not keep the others in it', async () => {
    const rows = Array.from({ length: 400 }, (_, row) => `poison ${row}\n`).join('');
    const { good, bad, parts, bought } = await aws.play('amongGoodFiles', { 'poison.csv': `text\n${rows}` });
    expect(bad).toMatchObject([{ status: 'paused', cause: expect.stringContaining('maxErrorRate') }]);
    expect(parts.filter((source) => source.includes('good'))).toHaveLength(40);
    expect(good.at(-1).status).toBe('finished');
    expect(bought).toBe(400);
  });

  test('nor does one that fails less than half its rows, under a lower maxErrorRate', async () => {
    const rows = Array.from({ length: 450 }, (_, row) => `${row % 5 < 2 ? 'poison' : 'fine'} ${row}\n`).join('');
    const { good, bad, parts } = await aws.play('amongGoodFiles', { 'a.csv': `text\n${rows}` }, { maxErrorRate: 0.05 });
    expect(bad).toMatchObject([{ status: 'paused', cause: expect.stringContaining('maxErrorRate') }]);
    expect(parts.filter((source) => source.includes('good'))).toHaveLength(40);
    expect(good.at(-1).status).toBe('finished');
  });

  test('nor does it keep them from the follower', async () => {
    // Both jobs answer the 200 good rows.
    expect(await aws.play('followerOfPausedRun')).toEqual({ status: 'paused', bought: 400, followerParts: 21 });
  });

  test('those that were stored in format 1 are still run', async () => {
    const documents = JSON.parse(readFileSync(join(PROJECT, 'test/fixtures/gathered-uploads.json'), 'utf8'));
    expect(await aws.play('storedEarlier', documents)).toEqual(['taken', 'waiting']);
  });

  // SEEDS=1000 plays more.
  test('none is lost, and no follower misses one, wherever a function is killed', async () => {
    const statuses = Array.from({ length: 12 }, (_, file) => (file % 6 === 5 ? 'failed' : 'finished'));
    let allKills = 0;
    for (let seed = 1; seed <= Number(process.env.SEEDS ?? 15); seed++) {
      const { kills, ...found } = await aws.play('amongKills', seed);
      expect(found, `seed ${seed}`).toEqual({ statuses, parts: [10, 10], bought: 40, waiting: [] });
      allKills += kills;
    }
    expect(allKills).toBeGreaterThan(100);
  });

  test('a paused run is resumed under its id, and its follower gets all the rows', async () => {
    const { paused, resumed, parts, bought } = await aws.play('pausedAndResumed');
    expect(distinct(paused, 'status')).toEqual(['paused']);
    expect(resumed).toEqual(distinct(paused, 'run').map((run) => ({ run, status: 'finished' })));
    expect([parts, bought]).toEqual([[30, 30], 600]);
  });
});

describe('a follower', { tags: ['slow'] }, () => {
  test('reads as much for a new upload after 100 as after 2, and counts only its rows', async () => {
    const [early, late] = [await aws.play('follower', 2), await aws.play('follower', 100)];
    expect(late).toEqual({ s3Reads: early.s3Reads, rows: 10 });
  });

  test('replaces the rows of replaced uploads', async () => {
    expect(await aws.play('replacedUploads')).toEqual({ parts: [30, 30], followerRows: 50 });
  });
});
